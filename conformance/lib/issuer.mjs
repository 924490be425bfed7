// An OpenID4VCI 1.0 issuer for the pre-authorized grant, on @openid4vc/openid4vci and @openid4vc/oauth2.
import assert from 'node:assert/strict'
import { randomUUID } from 'node:crypto'
import {
  Oauth2AuthorizationServer, Oauth2ResourceUnauthorizedError, Oauth2ServerErrorResponseError,
  preAuthorizedCodeGrantIdentifier as PRE_AUTHORIZED, verifyResourceRequest,
} from '@openid4vc/oauth2'
import { Openid4vciIssuer, Openid4vciVersion } from '@openid4vc/openid4vci'
import { decodeJwt } from 'jose'
import { callbacksFor, decrypt, newEncryptionKey } from './callbacks.mjs'
import { didOf, newKey } from './keys.mjs'
import { listen } from './server.mjs'

const CONFIGURATION = 'person'
const ENC_VALUES = ['A128GCM', 'A256GCM']

function proofTypesOf(kind, { proofTypes = ['jwt'], keyAttestation }) {
  if (!kind.metadata.cryptographic_binding_methods_supported) return undefined
  const entry = (type) => ({
    proof_signing_alg_values_supported: type === 'di_vp' ? kind.metadata.credential_signing_alg_values_supported : (kind.holderAlgs ?? ['ES256']),
    ...(keyAttestation && { key_attestations_required: {} }),
  })
  return Object.fromEntries(proofTypes.map((type) => [type, entry(type)]))
}

function describe(url, kind, options, encryptionKey) {
  const encryption = { enc_values_supported: ENC_VALUES, encryption_required: options.encryption === 'required' }
  const credentialIssuer = {
    credential_issuer: url,
    credential_endpoint: `${url}/credential`,
    deferred_credential_endpoint: `${url}/deferred`,
    nonce_endpoint: `${url}/nonce`,
    notification_endpoint: `${url}/notification`,
    credential_configurations_supported: { [CONFIGURATION]: { ...kind.metadata, proof_types_supported: proofTypesOf(kind, options) } },
    ...(options.batch && { batch_credential_issuance: { batch_size: options.batch } }),
    ...(options.encryption && {
      credential_request_encryption: { ...encryption, jwks: { keys: [encryptionKey.jwk] } },
      credential_response_encryption: { ...encryption, alg_values_supported: ['ECDH-ES'] },
    }),
  }
  const authorizationServer = {
    issuer: url,
    token_endpoint: `${url}/token`,
    jwks_uri: `${url}/jwks`,
    response_types_supported: [],
    grant_types_supported: [PRE_AUTHORIZED, 'refresh_token'],
    'pre-authorized_grant_anonymous_access_supported': !options.walletAttestation,
    token_endpoint_auth_methods_supported: [options.walletAttestation ? 'attest_jwt_client_auth' : 'none'],
    ...(options.dpop && { dpop_signing_alg_values_supported: ['ES256'] }),
  }
  return { credentialIssuer, authorizationServer }
}

function answerError(error, _request, response, _next) {
  if (error instanceof Oauth2ResourceUnauthorizedError) return response.status(401).set('WWW-Authenticate', error.toHeaderValue()).end()
  if (error instanceof Oauth2ServerErrorResponseError) {
    const cause = error.cause ? ` (${error.cause.message})` : ''
    return response.status(error.status).json({ ...error.errorResponse, error_description: error.errorResponse.error_description + cause })
  }
  response.status(400).json({ error: 'invalid_request', error_description: error.message })
}

/**
 * Starts an issuer with one offer of `kind`. `seen` records what it has verified.
 * Options: `proofTypes`, `batch` (a size), `encryption` ('optional' or 'required'), `metadataSigner`, `status`,
 * the booleans `dpop`, `deferred`, `refresh`, `walletAttestation` and `keyAttestation`, and `attesters`, the PKI of attestations.
 */
export async function startIssuer(kind, options = {}) {
  const { app, url } = await listen()
  const tokenKey = newKey()
  const encryptionKey = newEncryptionKey()
  const callbacks = callbacksFor({ key: tokenKey, header: { kid: 'token' }, pki: options.attesters })
  const issuer = new Openid4vciIssuer({ callbacks })
  const server = new Oauth2AuthorizationServer({ callbacks })
  const { credentialIssuer, authorizationServer } = describe(url, kind, options, encryptionKey)
  const issuerMetadata = {
    originalDraftVersion: Openid4vciVersion.V1,
    credentialIssuer: issuer.createCredentialIssuerMetadata(credentialIssuer),
    knownCredentialConfigurations: issuer.getKnownCredentialConfigurationsSupported(credentialIssuer),
    authorizationServers: [authorizationServer],
  }
  const seen = { grants: [], credentials: [], events: [], encrypted: [], signedMetadata: false }
  const secrets = { code: randomUUID(), transaction: randomUUID(), notification: randomUUID() }
  const viewOf = (request) => ({ url: url + request.originalUrl, method: request.method, headers: new Headers(request.headers) })

  app.get('/.well-known/oauth-authorization-server', (_request, response) => response.json(authorizationServer))
  app.get('/jwks', (_request, response) => response.json({ keys: [{ ...tokenKey.jwk, kid: 'token', use: 'sig' }] }))
  app.get('/.well-known/openid-credential-issuer', async (request, response) => {
    const key = options.metadataSigner
    if (!key || !request.get('accept')?.includes('application/jwt')) return response.json(credentialIssuer)
    seen.signedMetadata = true
    response.type('application/jwt').send(await new Openid4vciIssuer({ callbacks: callbacksFor({ key }) }).createSignedCredentialIssuerMetadataJwt({
      credentialIssuerMetadata: credentialIssuer,
      signer: { method: 'x5c', x5c: key.x5c, alg: 'ES256' },
    }))
  })

  app.post('/token', async (request, response) => {
    const parsed = server.parseAccessTokenRequest({ request: viewOf(request), accessTokenRequest: request.body })
    const checks = {
      ...parsed,
      request: viewOf(request),
      authorizationServerMetadata: authorizationServer,
      dpop: { ...parsed.dpop, required: options.dpop, expectedJwkThumbprint: secrets.dpopThumbprint },
      clientAttestation: { ...parsed.clientAttestation, required: options.walletAttestation },
    }
    const { dpop, clientAttestation } = parsed.grant.grantType === PRE_AUTHORIZED
      ? await server.verifyPreAuthorizedCodeAccessTokenRequest({ ...checks, expectedPreAuthorizedCode: secrets.code })
      : await server.verifyRefreshTokenAccessTokenRequest({ ...checks, expectedRefreshToken: secrets.refresh })
    const attestation = clientAttestation?.clientAttestation
    if (attestation) assert.equal(attestation.signer.method, 'x5c', 'the signer of the wallet attestation')
    Object.assign(secrets, { code: randomUUID(), refresh: randomUUID(), dpopThumbprint: dpop?.jwkThumbprint })
    seen.grants.push(parsed.grant.grantType)
    response.set('Cache-Control', 'no-store').json(await server.createAccessTokenResponse({
      audience: url,
      authorizationServer: url,
      subject: 'erika',
      clientId: attestation?.payload.sub ?? request.body.client_id,
      expiresInSeconds: 300,
      signer: { method: 'custom', alg: 'ES256' },
      dpop,
      refreshToken: options.refresh && secrets.refresh,
    }))
  })

  secrets.nonce = randomUUID()
  app.post('/nonce', (_request, response) => response.set('Cache-Control', 'no-store').json(issuer.createNonceResponse({ cNonce: secrets.nonce })))

  const jtis = new Set()
  const authorize = (request) => verifyResourceRequest({
    request: viewOf(request),
    callbacks,
    resourceServer: url,
    authorizationServers: [authorizationServer],
    allowedAuthenticationSchemes: [options.dpop ? 'DPoP' : 'Bearer'],
    dpop: { assertJtiUniqueness: ({ payload }) => !jtis.has(payload.jti) && Boolean(jtis.add(payload.jti)) },
  })

  async function bodyOf(request) {
    if (request.is('application/jwt')) return JSON.parse(await decrypt(request.body, encryptionKey, ENC_VALUES))
    assert.ok(options.encryption !== 'required' && !request.body.credential_response_encryption, 'this request must be encrypted')
    return request.body
  }

  /** The holder keys that a request's proofs establish. */
  async function holdersOf(proofs, clientId) {
    const supported = credentialIssuer.credential_configurations_supported[CONFIGURATION].proof_types_supported
    if (!supported) return [{}]
    const [[type, values]] = Object.entries(proofs)
    const common = { issuerMetadata, expectedNonce: secrets.nonce, keyAttestationsRequired: supported[type].key_attestations_required }
    const attested = (attestation) => {
      assert.equal(attestation.signer.method, 'x5c', 'the signer of the key attestation')
      assert.equal(attestation.payload.nonce, secrets.nonce, 'the nonce of the key attestation')
      return attestation.payload.attested_keys.map((jwk) => ({ jwk }))
    }
    const verify = {
      async jwt(jwt) {
        assert.ok([undefined, clientId].includes(decodeJwt(jwt).iss), 'the iss of the proof is the client id, if there is one')
        const { signer, keyAttestation } = await issuer.verifyCredentialRequestJwtProof({ ...common, jwt })
        // Appendix F.1: a credential is issued for each attested key.
        return keyAttestation ? attested(keyAttestation) : { jwk: signer.publicJwk, did: signer.didUrl && didOf(signer.didUrl) }
      },
      attestation: async (keyAttestationJwt) => attested(await issuer.verifyCredentialRequestAttestationProof({ ...common, keyAttestationJwt })),
      di_vp: async (vp) => ({ jwk: (await issuer.verifyCredentialRequestDiVpProof({ ...common, vp })).signerJwk, did: vp.holder }),
    }[type]
    const holders = (await Promise.all(values.map((value) => verify(value)))).flat()
    const distinct = [...new Map(holders.map((holder) => [holder.jwk.x, holder])).values()]
    assert.ok(distinct.length <= (options.batch ?? 1), 'more keys than the batch size')
    seen.proofType = type
    secrets.nonce = randomUUID()
    return distinct
  }

  let holders
  async function issue() {
    const credentials = await Promise.all(holders.map((holder) => kind.issue({ ...holder, issuer: url, status: options.status })))
    seen.credentials.push(...credentials)
    return { credentials: credentials.map((credential) => ({ credential })), notificationId: secrets.notification }
  }

  function send(response, json, jwe) {
    response.set('Cache-Control', 'no-store').status(json.transaction_id ? 202 : 200)
    if (!jwe) return response.json(json)
    seen.encrypted.push(response.req.path)
    response.type('application/jwt').send(jwe)
  }

  app.post('/credential', async (request, response) => {
    const { tokenPayload } = await authorize(request)
    const parsed = issuer.parseCredentialRequest({ issuerMetadata, credentialRequest: await bodyOf(request) })
    assert.equal(parsed.credentialConfigurationId, CONFIGURATION)
    holders = await holdersOf(parsed.proofs, tokenPayload.client_id)
    const { credentialResponse, credentialResponseJwt } = await issuer.createCredentialResponse({
      credentialRequest: parsed,
      credentialResponseEncryption: parsed.credentialResponseEncryption,
      ...(options.deferred ? { transactionId: secrets.transaction, interval: 1 } : await issue()),
    })
    send(response, credentialResponse, credentialResponseJwt)
  })

  app.post('/deferred', async (request, response) => {
    await authorize(request)
    const { deferredCredentialRequest: parsed } = issuer.parseDeferredCredentialRequest({
      issuerMetadata,
      deferredCredentialRequest: await bodyOf(request),
    })
    assert.equal(parsed.transaction_id, secrets.transaction)
    const { deferredCredentialResponse, deferredCredentialResponseJwt } = await issuer.createDeferredCredentialResponse({
      credentialResponseEncryption: parsed.credential_response_encryption,
      ...(await issue()),
    })
    send(response, deferredCredentialResponse, deferredCredentialResponseJwt)
  })

  app.post('/notification', async (request, response) => {
    await authorize(request)
    if (request.body.notification_id !== secrets.notification) return response.status(400).json({ error: 'invalid_notification_id' })
    seen.events.push(request.body.event)
    response.status(204).end()
  })
  app.use(answerError)

  const { credentialOffer: offer } = await issuer.createCredentialOffer({
    issuerMetadata,
    credentialConfigurationIds: [CONFIGURATION],
    grants: { [PRE_AUTHORIZED]: { 'pre-authorized_code': secrets.code } },
  })
  return { offer, seen }
}

/** Has the wallet accept one credential of `kind`, and returns what the issuer saw and the credential's id in the wallet. */
export async function obtain(wallet, kind, { flags, ...options } = {}) {
  const { offer, seen } = await startIssuer(kind, options)
  const { credentials } = await wallet.accept(offer, { flags })
  assert.equal(credentials.length, 1, 'credentials that the wallet lists')
  return { seen, id: credentials[0].id }
}
