// oidc-provider as authorization server and credential issuer. It requires PAR, PKCE and DPoP with nonces.
import { randomBytes, randomUUID } from 'node:crypto'
import { decodeProtectedHeader } from 'jose'
import Provider from 'oidc-provider'
import { newEncryptionKey } from '../lib/callbacks.mjs'
import { newKey } from '../lib/keys.mjs'
import { listen } from '../lib/server.mjs'

export const CLIENT_ID = 'holdfast-conformance'
export const REDIRECT_URI = 'http://127.0.0.1/callback'
const PRE_AUTHORIZED = 'urn:ietf:params:oauth:grant-type:pre-authorized_code'
const ACCOUNT = 'erika'
const ID = 'person'

function memoryAdapter() {
  const rows = new Map()
  return (model) => ({
    find: async (id) => rows.get(`${model}:${id}`),
    findByUid: async (uid) => [...rows.values()].find((row) => row.kind === model && row.uid === uid),
    upsert: async (id, payload) => void rows.set(`${model}:${id}`, payload),
    consume: async (id) => void (rows.get(`${model}:${id}`).consumed = Math.floor(Date.now() / 1000)),
    destroy: async (id) => void rows.delete(`${model}:${id}`),
    revokeByGrantId: async (grantId) => rows.forEach((row, key) => row.grantId === grantId && rows.delete(key)),
  })
}

function issuance(kind, url, seen, { attesters, proofType = 'jwt', keyAttestation, batch, encrypt, details }) {
  return {
    enabled: true,
    ack: 'experimental-01',
    nonceSecret: randomBytes(32),
    preAuthorizedCodeGrant: true,
    credentialRequestEncryption: encrypt ? { required: true } : false,
    credentialResponseEncryption: encrypt ? { required: true } : false,
    metadata: batch ? { batch_credential_issuance: { batch_size: batch } } : {},
    credentialConfigurationsSupported: {
      [ID]: {
        ...kind.metadata,
        // The provider knows no other method, even for an mdoc.
        cryptographic_binding_methods_supported: ['jwk'],
        ...(!details && { scope: ID }),
        proof_types_supported: { [proofType]: { proof_signing_alg_values_supported: ['ES256'], ...(keyAttestation && { key_attestations_required: {} }) } },
      },
    },
    getKeyAttestationSignaturePublicKey: (_ctx, _iss, header) => attesters.trustedKey(header.x5c),
    async issueCredential(_ctx, { proofs, credentialIdentifier }) {
      const attestations = proofs.key_attestations ?? (proofs.attestation && [proofs.attestation])
      const keys = attestations?.flatMap(({ attestedKeys }) => attestedKeys) ?? proofs.jwt.map((jwt) => decodeProtectedHeader(jwt).jwk)
      const distinct = [...new Map(keys.map((jwk) => [jwk.x, jwk])).values()]
      const credentials = await Promise.all(distinct.map((jwk) => kind.issue({ jwk, issuer: url })))
      seen.credentials.push(...credentials)
      seen.credentialIdentifier = credentialIdentifier
      return { credentials: credentials.map((credential) => ({ credential })) }
    },
  }
}

/**
 * Starts a provider with one client and one offer of `kind`. `seen` records its grants, credentials and errors.
 * Options: `auth` (the client's method), `clientJwk`, `attesters` (the PKI of attestations), `proofType`, `batch` (a size), `txCode`
 * (which makes the offer pre-authorized), and the booleans `keyAttestation`, `encrypt` and `details` (no scope: authorization details).
 */
export async function startProvider(kind, options) {
  const { auth = 'none', clientJwk, attesters, txCode, details = false } = options
  const { app, url } = await listen({ parseBodies: false })
  const resource = `${url}/credential`
  const seen = { grants: [], credentials: [], errors: [] }
  const privateJwk = (key) => ({ ...key.jwk, ...key.privateKey.export({ format: 'jwk' }) })

  const provider = new Provider(url, {
    adapter: memoryAdapter(),
    jwks: { keys: [privateJwk(newKey()), privateJwk(newEncryptionKey())] },
    cookies: { keys: [randomUUID()] },
    clientAuthMethods: [auth],
    clients: [{
      client_id: CLIENT_ID,
      application_type: 'native',
      redirect_uris: [REDIRECT_URI],
      grant_types: ['authorization_code', 'refresh_token', PRE_AUTHORIZED],
      token_endpoint_auth_method: auth,
      id_token_signed_response_alg: 'ES256',
      dpop_bound_access_tokens: true,
      ...(clientJwk && { jwks: { keys: [clientJwk] } }),
      ...(details && { authorization_details_types: ['openid_credential'] }),
    }],
    responseTypes: ['code'],
    extraParams: ['issuer_state'],
    pkce: { required: () => true },
    findAccount: (_ctx, accountId) => ({ accountId, claims: () => ({ sub: accountId }) }),
    issueRefreshToken: () => true,
    rotateRefreshToken: true,
    expiresWithSession: () => false,
    clientBasedCORS: () => false,
    interactions: { url: (_ctx, { uid }) => `/interaction/${uid}` },
    renderError: (ctx, out) => void (ctx.body = out),
    ttl: { AccessToken: 600, RefreshToken: 600, PreAuthorizedCode: 600, Grant: 600, Session: 600, Interaction: 600 },
    features: {
      devInteractions: { enabled: false },
      encryption: { enabled: true },
      pushedAuthorizationRequests: { requirePushedAuthorizationRequests: true },
      dPoP: { nonceSecret: randomBytes(32), requireNonce: () => true },
      attestClientAuth: {
        enabled: auth === 'attest_jwt_client_auth',
        ack: 'draft-12',
        challengeSecret: randomBytes(32),
        getAttestationSignaturePublicKey: (_ctx, header) => attesters.trustedKey(header.x5c),
      },
      resourceIndicators: {
        defaultResource: () => resource,
        useGrantedResource: () => true,
        // A wallet names the issuer as the resource; the provider wants its credential endpoint as the audience.
        getResourceServerInfo: () => ({ audience: resource, scope: ID, accessTokenFormat: 'opaque' }),
      },
      richAuthorizationRequests: {
        enabled: details,
        authorizationDetailsForGrantSource: (ctx) => ctx.oidc.grant.rar,
        authorizationDetailsForAccessToken: (_ctx, _token, source) => source.rar.map((detail) => ({ ...detail, credential_identifiers: ['erika-1'] })),
        authorizationDetailsForIntrospection: (_ctx, token) => token.rar,
      },
      openid4vci: issuance(kind, url, seen, options),
    },
  })
  provider.on('grant.success', (ctx) => seen.grants.push(ctx.oidc.params.grant_type))
  for (const step of ['pushed_authorization_request', 'authorization', 'grant', 'credential']) {
    provider.on(`${step}.error`, (_ctx, error) => seen.errors.push([error.error, error.error_detail, error.cause?.message].filter(Boolean).join(': ')))
  }
  provider.on('server_error', (_ctx, error) => console.error(error))

  function newGrant({ resource: named = resource, authorization_details: requested = '[]' } = {}) {
    const grant = new provider.Grant({ accountId: ACCOUNT, clientId: CLIENT_ID })
    grant.addResourceScope(named, ID)
    for (const detail of JSON.parse(requested)) grant.addRar(detail)
    return grant.save()
  }

  // Logs in and consents at once. The provider finds the interaction by its cookie.
  const issuerState = randomUUID()
  app.get('/interaction/:uid', async (request, response) => {
    const { params } = await provider.interactionDetails(request, response)
    const result = params.issuer_state === issuerState
      ? { login: { accountId: ACCOUNT }, consent: { grantId: await newGrant(params) } }
      : { error: 'access_denied', error_description: 'issuer_state is not that of the offer' }
    await provider.interactionFinished(request, response, result)
  })
  app.use(provider.callback())

  let grants = { authorization_code: { issuer_state: issuerState } }
  if (txCode) {
    const code = new provider.PreAuthorizedCode({ accountId: ACCOUNT, clientId: CLIENT_ID, grantId: await newGrant(), resource, scope: ID, txCode })
    grants = { [PRE_AUTHORIZED]: { 'pre-authorized_code': await code.save(), tx_code: { length: txCode.length } } }
  }
  const offer = { credential_issuer: url, credential_configuration_ids: [ID], grants }
  return { offer: `haip-vci://?credential_offer=${encodeURIComponent(JSON.stringify(offer))}`, seen }
}
