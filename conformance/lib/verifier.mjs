// An OpenID4VP verifier on @openid4vc/openid4vp: 1.0 with DCQL, or draft 24 with a presentation definition.
import assert from 'node:assert/strict'
import { createHash, randomUUID } from 'node:crypto'
import { Openid4vpVerifier } from '@openid4vc/openid4vp'
import { calculateJwkThumbprint, decodeProtectedHeader } from 'jose'
import { callbacksFor, decrypt, newEncryptionKey } from './callbacks.mjs'
import { base64urlJson } from './keys.mjs'
import { HOST, listen } from './server.mjs'

const ENC_VALUES = ['A128GCM', 'A256GCM']
const ALGS = ['ES256', 'EdDSA']
const SD_JWT = { 'sd-jwt_alg_values': ALGS, 'kb-jwt_alg_values': ALGS }
const PROOF_TYPES = ['DataIntegrityProof', 'Ed25519Signature2020']
const CRYPTOSUITES = ['eddsa-rdfc-2022', 'ecdsa-rdfc-2019', 'ecdsa-sd-2023', 'bbs-2023']

export const x509Hash = (key) => ({ key, clientId: `x509_hash:${createHash('sha256').update(key.certificate.raw).digest('base64url')}` })
export const x509SanDns = (key) => ({ key, clientId: `x509_san_dns:${HOST}` })

function clientMetadata(draft, encryptionKey) {
  const jwks = encryptionKey && { keys: [encryptionKey.jwk] }
  if (draft) {
    return {
      vp_formats: { mso_mdoc: { alg: ALGS }, ldp_vc: { proof_type: PROOF_TYPES }, ldp_vp: { proof_type: PROOF_TYPES } },
      ...(jwks && { jwks, authorization_encrypted_response_alg: 'ECDH-ES', authorization_encrypted_response_enc: ENC_VALUES[1] }),
    }
  }
  return {
    vp_formats_supported: {
      'dc+sd-jwt': SD_JWT,
      mso_mdoc: { issuerauth_alg_values: [-7], deviceauth_alg_values: [-7] },
      jwt_vc_json: { alg_values: ALGS },
      ldp_vc: { proof_type_values: PROOF_TYPES, cryptosuite_values: CRYPTOSUITES },
    },
    ...(jwks && { jwks, encrypted_response_enc_values_supported: ENC_VALUES }),
  }
}

/** The one presentation of a draft response, under its descriptor's id. */
function submitted({ presentationSubmission: submission, presentations }, definition) {
  assert.equal(submission.definition_id, definition.id)
  assert.deepEqual(submission.descriptor_map.map(({ id, path }) => [id, path]), [[definition.input_descriptors[0].id, '$']])
  return { [submission.descriptor_map[0].id]: presentations }
}

/**
 * Starts a verifier with one request. `wanted` maps each query id to `{ kind, paths }`.
 * Options: `client` (`{ key, clientId, header? }`; unsigned without), `encrypt`, `definition`, `postForRequest`, `transactionData`,
 * `redirectUri` (given in the answer to a response) and `origin` (for the DC API).
 */
export async function startVerifier(wanted, { client, encrypt, definition, postForRequest, transactionData, redirectUri, origin } = {}) {
  const { app, url } = await listen()
  const encryptionKey = encrypt ? newEncryptionKey() : undefined
  const callbacks = {
    ...callbacksFor({ key: client?.key, header: client?.header }),
    decryptJwe: async (jwe) => ({ decrypted: true, payload: await decrypt(jwe, encryptionKey, ENC_VALUES), decryptionJwk: encryptionKey.jwk }),
  }
  const library = new Openid4vpVerifier({ callbacks })
  const responseUri = `${url}/response`
  const payload = {
    response_type: 'vp_token',
    response_mode: `${origin ? 'dc_api' : 'direct_post'}${encrypt ? '.jwt' : ''}`,
    nonce: randomUUID(),
    client_metadata: clientMetadata(Boolean(definition), encryptionKey),
    ...(origin
      ? client && { client_id: client.clientId, expected_origins: [origin] }
      : { client_id: client?.clientId ?? `redirect_uri:${responseUri}`, response_uri: responseUri, state: randomUUID() }),
    ...(definition
      ? { presentation_definition: definition }
      : { dcql_query: { credentials: Object.entries(wanted).map(([id, { kind, paths }]) => ({ id, ...kind.query(paths) })) } }),
    ...(transactionData && { transaction_data: transactionData.map(base64urlJson) }),
  }
  const create = (walletNonce) => library.createOpenId4vpAuthorizationRequest({
    authorizationRequestPayload: { ...payload, ...(walletNonce && { wallet_nonce: walletNonce }) },
    wallet: { expectedNonce: walletNonce },
    jar: client && {
      jwtSigner: { method: client.key.x5c ? 'x5c' : 'custom', x5c: client.key.x5c, alg: 'ES256' },
      requestUri: origin ? undefined : `${url}/request`,
      expiresInSeconds: 600,
    },
  })

  /** Verifies a response. `changes` alters what the presentations are expected to be bound to. */
  async function verify(authorizationResponse, changes) {
    const parsed = await library.parseOpenid4vpAuthorizationResponse({ authorizationResponse, authorizationRequestPayload: payload, callbacks, origin })
    const binding = { nonce: payload.nonce, audience: origin ? `origin:${origin}` : payload.client_id, responseUri, origin }
    if (encrypt) binding.jwkThumbprint = new Uint8Array(Buffer.from(await calculateJwkThumbprint(encryptionKey.jwk), 'base64url'))
    if (encrypt && definition) {
      const { apu, apv } = decodeProtectedHeader(authorizationResponse.response)
      assert.equal(Buffer.from(apv, 'base64url').toString(), payload.nonce, 'apv')
      binding.walletNonce = Buffer.from(apu, 'base64url').toString()
    }
    const presentations = definition ? submitted(parsed.pex, definition) : parsed.dcql.presentations
    assert.deepEqual(Object.keys(presentations).sort(), Object.keys(wanted).sort())
    const results = {}
    for (const [id, [presentation, ...others]] of Object.entries(presentations)) {
      assert.equal(others.length, 0, `further presentations for ${id}`)
      results[id] = await wanted[id].kind.verify(presentation, { ...binding, ...changes })
    }
    if (transactionData) {
      const hashes = Object.entries(results).filter(([, result]) => result.keyBinding?.transaction_data_hashes)
      const credentials = Object.fromEntries(hashes.map(([id, result]) => [id, [result.keyBinding]]))
      await library.verifyTransactionData({ transactionData: payload.transaction_data, credentials })
    }
    return { results, payload: parsed.authorizationResponsePayload }
  }

  const seen = { responses: [] }
  app[postForRequest ? 'post' : 'get']('/request', async (request, response) => {
    seen.requestForm = request.body
    const { jar } = await create(request.body?.wallet_nonce)
    response.type('application/oauth-authz-req+jwt').send(jar.authorizationRequestJwt)
  })
  app.post('/response', (request, response) => {
    seen.responses.push(request.body)
    response.json({ redirect_uri: redirectUri })
  })

  const { authorizationRequest: link, jar } = await create()
  const dcApiRequest = jar
    ? { protocol: 'openid4vp-v1-signed', data: { request: jar.authorizationRequestJwt } }
    : { protocol: 'openid4vp-v1-unsigned', data: payload }
  return { request: origin ? JSON.stringify(dcApiRequest) : `${link}${postForRequest ? '&request_uri_method=post' : ''}`, seen, verify }
}

/** Has the wallet answer one request, and verifies the answer. `verifyAs(changes)` verifies it again under another binding. */
export async function ask(wallet, wanted, { flags = [], ...options } = {}) {
  const { request, seen, verify } = await startVerifier(wanted, options)
  const output = await wallet.present(request, ...flags, ...(options.origin ? ['--origin', options.origin] : []))
  assert.equal(seen.responses.length, options.origin ? 0 : 1, 'responses posted')
  const response = options.origin ? output.dc_api_response.data : seen.responses[0]
  return { ...(await verify(response)), seen, verifyAs: (changes) => verify(response, changes) }
}
