// An OpenID4VCI draft 13 issuer on @sphereon/oid4vci-issuer. The library leaves HTTP and signatures to its caller.
import assert from 'node:assert/strict'
import { EVENTS, PRE_AUTH_GRANT_LITERAL } from '@sphereon/oid4vci-common'
import { assertValidAccessTokenRequest, createAccessTokenResponse, MemoryStates, VcIssuer } from '@sphereon/oid4vci-issuer'
import { jwtVerify } from 'jose'
import { newKey, publicKeyOf, signJwt, verifyJwt } from '../lib/keys.mjs'
import { listen } from '../lib/server.mjs'

const LIFETIME_SECONDS = 300

// Nothing listens to the library's events, and it prints each one with no setting to stop it.
EVENTS.emit = () => {}

/** The library asks only for a `format`. This is the rest of a draft 13 request (section 7.2, appendix A), and nothing later. */
function assertDraft13(request, { format, vct, credential_definition: definition }) {
  assert.deepEqual(Object.keys(request).sort(), [vct ? 'vct' : 'credential_definition', 'format', 'proof'].sort())
  assert.deepEqual([request.format, request.vct, request.proof.proof_type], [format, vct, 'jwt'])
  for (const member of ['type', '@context']) assert.deepEqual(request.credential_definition?.[member], definition?.[member])
}

/** Starts an issuer with one offer of `kind`. `session()` resolves to the library's record of it. */
export async function startIssuer(kind, { byUri = false, txCode = false } = {}) {
  const { app, url } = await listen()
  const tokenKey = newKey()
  const algorithms = kind.holderAlgs ?? ['ES256']
  const metadata = {
    credential_issuer: url,
    credential_endpoint: `${url}/credentials`,
    notification_endpoint: `${url}/notification`,
    display: [{ name: 'Sphereon issuer', locale: 'en' }],
    credential_configurations_supported: {
      person: { ...kind.metadata, proof_types_supported: { jwt: { proof_signing_alg_values_supported: algorithms } } },
    },
  }
  const serverMetadata = {
    issuer: url,
    token_endpoint: `${url}/token`,
    response_types_supported: [],
    grant_types_supported: [PRE_AUTH_GRANT_LITERAL],
    'pre-authorized_grant_anonymous_access_supported': true,
  }
  const stores = { credentialOfferSessions: new MemoryStates(), cNonces: new MemoryStates() }
  const issuer = new VcIssuer(metadata, serverMetadata, {
    ...stores,
    async jwtVerifyCallback({ jwt }) {
      const { header, payload, jwk, did } = await verifyJwt(jwt, { algorithms })
      return { jwt: { header, payload }, alg: header.alg, ...(did ? { did, kid: header.kid, didDocument: { id: did } } : { jwk }) }
    },
    credentialDataSupplier: () => ({ credential: kind.metadata.vct ? { vct: kind.metadata.vct } : { credentialSubject: {} } }),
    // The library has put the holder's key or DID into the credential by now.
    credentialSignerCallback: ({ credential }) => kind.issue({ cnf: credential.cnf, did: credential.credentialSubject?.id, issuer: url }),
  })
  const { uri, userPin, session } = await issuer.createCredentialOfferURI({
    credential_configuration_ids: ['person'],
    grants: { [PRE_AUTH_GRANT_LITERAL]: txCode ? { tx_code: { input_mode: 'numeric', length: 6 } } : {} },
    ...(byUri && { offerMode: 'REFERENCE', credentialOfferUri: `${url}/offers/:id` }),
  })

  async function authorize(request) {
    const [, token] = /^bearer (.+)$/i.exec(request.get('authorization'))
    return (await jwtVerify(token, publicKeyOf(tokenKey.jwk), { issuer: url })).payload
  }

  app.get('/.well-known/openid-credential-issuer', (_request, response) => response.json(issuer.issuerMetadata))
  app.get('/.well-known/oauth-authorization-server', (_request, response) => response.json(issuer.authorizationServerMetadata))
  app.get('/offers/:id', async (request, response) => {
    response.json((await issuer.getCredentialOfferSessionById(request.params.id)).credentialOffer.credential_offer)
  })
  app.post('/token', async (request, response) => {
    await assertValidAccessTokenRequest(request.body, { ...stores, expirationDuration: LIFETIME_SECONDS })
    response.set('Cache-Control', 'no-store').json(await createAccessTokenResponse(request.body, {
      ...stores,
      accessTokenIssuer: url,
      tokenExpiresIn: LIFETIME_SECONDS,
      cNonceExpiresIn: LIFETIME_SECONDS,
      accessTokenSignerCallback: ({ header, payload }) => signJwt(tokenKey, header, payload),
    }))
  })
  app.post('/credentials', async (request, response) => {
    await authorize(request)
    assertDraft13(request.body, kind.metadata)
    response.set('Cache-Control', 'no-store').json(await issuer.issueCredential({ credentialRequest: request.body }))
  })
  app.post('/notification', async (request, response) => {
    const { preAuthorizedCode } = await authorize(request)
    const result = await issuer.processNotification({ preAuthorizedCode, notification: request.body })
    if (result instanceof Error) response.status(400).json({ error: result.message })
    else response.status(204).end()
  })
  app.use((error, _request, response, _next) => {
    response.status(400).json({ error: error.responseError ?? 'invalid_request', error_description: error.message })
  })

  return { offer: uri, txCode: userPin, session: () => stores.credentialOfferSessions.get(session.preAuthorizedCode) }
}
