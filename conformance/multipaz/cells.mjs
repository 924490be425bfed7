// Multipaz issues an mdoc and an SD-JWT VC, writes the OpenID4VP requests, and verifies each response in its session and in no other.
import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { CompactEncrypt } from 'jose'
import { obtain, startIssuer } from '../lib/issuer.mjs'
import { newKey, publicKeyOf } from '../lib/keys.mjs'
import { assertOnlyDisclosed, BASIC, BASIC_PATHS, PERSON } from '../lib/person.mjs'
import { createPki } from '../lib/pki.mjs'
import { HOST, listen } from '../lib/server.mjs'
import { runSuite } from '../lib/suite.mjs'
import { x509Hash, x509SanDns } from '../lib/verifier.mjs'
import { assertRefused } from '../lib/wallet.mjs'
import { startMultipaz, VERSION } from './multipaz.mjs'

const DOCTYPE = 'org.example.person.1'
const NAMESPACE = 'org.example.person'
const VCT = 'urn:example:person'
const ORIGIN = 'https://verifier.example'
// Multipaz's names for the versions of OpenID4VP.
const V1 = 'DRAFT_29'
const DRAFT_24 = 'DRAFT_24'

const multipaz = startMultipaz()
const pki = createPki()
const otherPki = createPki('Another root')

const privateJwk = (key) => key.privateKey.export({ format: 'jwk' })
const signerOf = (key) => ({ jwk: privateJwk(key), x5c: key.x5c })
const clientOf = ({ key, clientId }) => ({ ...signerOf(key), clientId })

const documentSigner = signerOf(pki.documentSigner())
const sdJwtSigner = signerOf(pki.party('Issuer'))
const client = clientOf(x509Hash(pki.party('Verifier')))
const dnsClient = clientOf(x509SanDns(pki.party('Verifier')))
const anotherClient = clientOf(x509Hash(pki.party('Another verifier')))

const MDOC = {
  id: 'mdoc',
  type: DOCTYPE,
  metadata: { format: 'mso_mdoc', doctype: DOCTYPE, cryptographic_binding_methods_supported: ['cose_key'], credential_signing_alg_values_supported: [-7] },
  issue: ({ jwk }) => multipaz.call('issueMdoc', { signer: documentSigner, holder: jwk, doctype: DOCTYPE, namespace: NAMESPACE, claims: PERSON }),
  query: (paths) => ({ meta: { doctype_value: DOCTYPE }, claims: paths.map((path) => ({ path: [NAMESPACE, ...path] })) }),
  subjectOf: (claims) => claims[NAMESPACE],
}

const SD_JWT = {
  id: 'sd-jwt',
  type: VCT,
  metadata: { format: 'dc+sd-jwt', vct: VCT, cryptographic_binding_methods_supported: ['jwk'], credential_signing_alg_values_supported: ['ES256'] },
  issue: ({ jwk }) => multipaz.call('issueSdJwt', { signer: sdJwtSigner, holder: jwk, envelope: { iss: `https://${HOST}`, vct: VCT }, claims: PERSON }),
  query: (paths) => ({ meta: { vct_values: [VCT] }, claims: paths.map((path) => ({ path })) }),
  subjectOf: ({ iss, iat, exp, vct, cnf, ...subject }) => subject,
}

/** The `aud` of a key-binding JWT: OpenID4VP 1.0 §B.3.6, and for draft 24 its §A.2. */
function audienceOf({ version, responseUri, origin, clients }) {
  if (responseUri) return clients[0].clientId
  if (version === V1) return `origin:${origin}`
  return clients[0]?.clientId ?? `web-origin:${origin}`
}

const verify = (session, response, anchor = pki.root.chainPem) => multipaz.call('verify', { session, response, anchor, audience: audienceOf(session) })

/** The wallet's answer to a link with a `request_uri`, as the form that it posted. */
async function answerByRedirect(wallet, parameters) {
  const { app, url } = await listen()
  const session = { ...parameters, responseUri: `${url}/response` }
  const { request } = await multipaz.call('request', { session })
  const forms = []
  app.get('/request', (_request, response) => response.type('application/oauth-authz-req+jwt').send(request))
  app.post('/response', ({ body }, response) => {
    forms.push(body)
    response.json({})
  })
  const query = new URLSearchParams({ client_id: session.clients[0].clientId, request_uri: `${url}/request` })
  await wallet.present(`openid4vp://?${query}`, '--strict')
  assert.equal(forms.length, 1, 'responses posted')
  return { session, response: forms[0] }
}

async function answerOverDcApi(wallet, session, origin = session.origin) {
  const request = await multipaz.call('request', { session })
  const output = await wallet.present(JSON.stringify(request), '--origin', origin, '--strict')
  return { session, response: output.dc_api_response }
}

/** Gives the wallet a credential of each kind, and returns the parameters of a session that asks for them. */
async function prepare(wallet, kinds, { version = V1, clients = [], encrypt, paths = BASIC_PATHS } = {}) {
  await wallet.trust(pki.root.chainPem)
  for (const kind of kinds) await obtain(wallet, kind, { flags: ['--strict'] })
  return {
    version,
    clients,
    origin: ORIGIN,
    nonce: randomBytes(18).toString('base64url'),
    encryptionKey: encrypt ? privateJwk(newKey()) : undefined,
    dcql: { credentials: kinds.map((kind) => ({ id: kind.id, format: kind.metadata.format, ...kind.query(paths) })) },
  }
}

const BAD_TRANSCRIPT = /Device authentication signature failed to verify/
const BAD_NONCE = /Failed verification of nonce/
const BAD_AUDIENCE = /Failed verification of audience/

/** Changes that each make another session, with the reason for which Multipaz must then refuse each kind that is bound to the change. */
function otherSessions({ version, responseUri, clients, encryptionKey }) {
  const audience = { [MDOC.id]: BAD_TRANSCRIPT, [SD_JWT.id]: BAD_AUDIENCE }
  const transcript = { [MDOC.id]: BAD_TRANSCRIPT }
  const otherClient = { clients: [anotherClient] }
  const otherOrigin = { origin: 'https://another.example' }
  const otherUri = { responseUri: 'https://another.example/response' }
  const others = [[{ nonce: 'another' }, { [MDOC.id]: BAD_TRANSCRIPT, [SD_JWT.id]: BAD_NONCE }]]
  if (responseUri) others.push([otherClient, audience], [otherUri, transcript], [{ responseUri: undefined }, audience])
  else if (version === V1) others.push([otherOrigin, audience], [{ ...otherUri, clients: [client] }, audience], [{ version: DRAFT_24, clients: [] }, audience])
  else others.push([otherOrigin, clients.length > 0 ? transcript : audience], [otherClient, audience], [{ version: V1 }, audience])
  // The handovers of 1.0 hold the thumbprint of the encryption key, or null.
  if (version === V1) others.push([{ encryptionKey: encryptionKey ? undefined : privateJwk(newKey()) }, transcript])
  return others
}

/** `vpToken` as the response that `session` expects, so that only what the wallet signed can be the reason for a refusal. */
async function rewrap(vpToken, { version, responseUri, encryptionKey }) {
  const data = encryptionKey
    ? { response: await encryptTo(encryptionKey, { vp_token: vpToken }) }
    : { vp_token: JSON.stringify(vpToken) }
  return responseUri ? data : { protocol: version === V1 ? 'openid4vp-v1-unsigned' : 'openid4vp', data }
}

function encryptTo({ d, ...jwk }, payload) {
  return new CompactEncrypt(Buffer.from(JSON.stringify(payload))).setProtectedHeader({ alg: 'ECDH-ES', enc: 'A128GCM' }).encrypt(publicKeyOf(jwk))
}

const presenting = (kinds, answer, { disclosed = BASIC, ...options }) => async (wallet) => {
  const { session, response } = await answer(wallet, await prepare(wallet, kinds, options))
  const { presentations, vpToken } = await verify(session, response)
  assert.equal(presentations.length, kinds.length, 'presentations verified')
  for (const kind of kinds) {
    const { type, claims } = presentations.find(({ id }) => id === kind.id)
    assert.equal(type, kind.type)
    assert.deepEqual(kind.subjectOf(claims), disclosed)
    assertOnlyDisclosed(vpToken[kind.id], disclosed)
    for (const [change, reasons] of otherSessions(session)) {
      if (!reasons[kind.id]) continue
      const other = { ...session, ...change }
      await assert.rejects(verify(other, await rewrap({ [kind.id]: vpToken[kind.id] }, other)), reasons[kind.id])
    }
  }
}

const REDIRECT = ['OpenID4VP 1.0', answerByRedirect]
const DC_API = ['Digital Credentials API', answerOverDcApi]
const DRAFT_DC_API = ['Digital Credentials API, draft 24', answerOverDcApi]

const MODES = [
  ['direct_post', REDIRECT, { clients: [dnsClient] }],
  ['direct_post.jwt', REDIRECT, { clients: [client], encrypt: true }],
  ['dc_api/unsigned', DC_API, {}],
  ['dc_api/signed', DC_API, { clients: [client] }],
  ['dc_api.jwt/unsigned', DC_API, { encrypt: true }],
  ['dc_api.jwt/signed', DC_API, { clients: [client], encrypt: true }],
  ['draft24/dc_api/unsigned', DRAFT_DC_API, { version: DRAFT_24 }],
  ['draft24/dc_api.jwt/signed', DRAFT_DC_API, { version: DRAFT_24, clients: [dnsClient], encrypt: true }],
]

const REFUSALS = {
  async 'multipaz-refuses/issuer-under-another-anchor'(wallet, kind) {
    const { session, response } = await answerOverDcApi(wallet, await prepare(wallet, [kind]))
    await assert.rejects(verify(session, response, otherPki.root.chainPem), /The issuer is not trusted/)
  },

  async 'wallet-refuses/credential-for-another-key'(wallet, kind) {
    await wallet.trust(pki.root.chainPem)
    const { offer } = await startIssuer({ ...kind, issue: () => kind.issue(newKey()) })
    await assertRefused(wallet.accept(offer), 'foreign_key')
  },

  async 'wallet-refuses/another-origin'(wallet, kind) {
    const session = await prepare(wallet, [kind], { clients: [client] })
    await assertRefused(answerOverDcApi(wallet, session, 'https://another.example'), 'origin_mismatch')
  },

  // OpenID4VP 1.0 §A.2 requires `expected_origins` in a signed request. Multipaz leaves it out when there are several signers.
  async 'wallet-refuses/multisigned-without-origins'(wallet, kind) {
    const answer = answerOverDcApi(wallet, await prepare(wallet, [kind], { clients: [client, dnsClient] }))
    await assertRefused(answer, 'missing_parameter')
    await assert.rejects(answer, /expected_origins/)
  },
}

const cell = (name, flow, kinds, run) => ({
  name: `${kinds.map(({ id }) => id).join('+')}/${name}`,
  peer: 'Multipaz',
  version: VERSION,
  flow,
  format: kinds.map(({ metadata }) => metadata.format).join(' + '),
  run,
})
const presentationCell = (kinds, [name, [flow, answer], options]) => cell(name, flow, kinds, presenting(kinds, answer, options))

const NESTED = {
  paths: [['address', 'locality'], ['degrees', null, 'title']],
  disclosed: { address: { locality: PERSON.address.locality }, degrees: PERSON.degrees.map(({ title }) => ({ title })) },
}

await runSuite([
  ...[MDOC, SD_JWT].flatMap((kind) => [
    ...MODES.map((mode) => presentationCell([kind], mode)),
    ...Object.entries(REFUSALS).map(([name, run]) => cell(name, 'Refusals', [kind], (wallet) => run(wallet, kind))),
  ]),
  presentationCell([SD_JWT], ['nested-claims', DC_API, NESTED]),
  presentationCell([MDOC, SD_JWT], ['direct_post.jwt', REDIRECT, { clients: [client], encrypt: true }]),
])
multipaz.close()
