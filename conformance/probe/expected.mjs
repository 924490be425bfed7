// The findings that each peer earns. Each was read against the specification and the recorded exchange.

/** By check: whether an offer with these options shows the fault. */
export const CREDO = {
  // Its own server lists the authorization code grant, and RFC 8414 §2 then requires `response_types_supported`.
  'server.response_types': () => true,
  // RFC 9126 §2.2 requires 201, and its own server answers 200.
  'authorization.par_status': ({ as }) => as === 'credo',
  // RFC 7636 §4.6: its own server grants a token for a wrong verifier. oidc-provider does not.
  'negative.pkce': ({ as, negative }) => negative && as === 'credo',
  // Told to speak a draft, it sends `credentials` as strings while its metadata is 1.0, whose §8.3 requires objects.
  'response.shape': ({ version }) => version === 'draft',
}

export const SPHEREON = [
  // Draft 13 §4.1.1: the code is single use. The library's token checks never ask whether it was redeemed.
  'negative.code_reuse',
]
