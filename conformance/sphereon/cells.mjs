// Sphereon's draft 13 issuer and draft 18 verifier.
import assert from 'node:assert/strict'
import { jwtVc } from '../lib/formats/jwt-vc.mjs'
import { ldpVc } from '../lib/formats/ldp-vc.mjs'
import { sdJwt } from '../lib/formats/sd-jwt.mjs'
import { newDidKey } from '../lib/keys.mjs'
import { BASIC, PERSON } from '../lib/person.mjs'
import { runSuite, versionOf } from '../lib/suite.mjs'
import { assertRefused } from '../lib/wallet.mjs'
import { startIssuer } from './issuer.mjs'
import { startVerifier, verifyIdToken } from './verifier.mjs'

const ISSUANCE = 'OpenID4VCI draft 13'
const PRESENTATION = 'OpenID4VP draft 18, Presentation Exchange'

const signer = await newDidKey()
const JWT = jwtVc(signer)
const LDP = await ldpVc('Ed25519Signature2020', { name: 'LinkedPersonCredential' })
const SD_JWT = sdJwt(signer, { format: 'vc+sd-jwt' })
const KINDS = [JWT, LDP, SD_JWT]
const SEVERAL = [
  [JWT, jwtVc(signer, { name: 'MemberCredential' })],
  [LDP, await ldpVc('Ed25519Signature2020', { name: 'LinkedMemberCredential' })],
  [SD_JWT, sdJwt(signer, { format: 'vc+sd-jwt', vct: 'urn:example:member' })],
  KINDS,
]

async function obtain(wallet, kind, options) {
  const { offer, txCode, session } = await startIssuer(kind, options)
  const { credentials } = await wallet.accept(offer, { txCode, flags: options?.flags })
  assert.equal(credentials.length, 1, 'credentials that the wallet lists')
  assert.equal((await session()).status, 'NOTIFICATION_CREDENTIAL_ACCEPTED')
}

async function wrongTxCode(wallet) {
  const { offer, txCode } = await startIssuer(JWT, { txCode: true })
  const mistyped = txCode.replace(/\d$/, (digit) => (Number(digit) + 1) % 10)
  await assertRefused(wallet.accept(offer, { txCode: mistyped }), 'invalid_grant')
  await wallet.accept(offer, { txCode })
}

async function present(wallet, kinds, options) {
  for (const kind of kinds) await obtain(wallet, kind)
  const { request, responses, verify } = await startVerifier(kinds, Object.keys(BASIC), options)
  await wallet.present(request)
  assert.equal(responses.length, 1, 'responses posted')
  const { claims, idToken } = await verify(responses[0])
  assert.deepEqual(claims, kinds.map((kind) => (kind.format === SD_JWT.format ? BASIC : PERSON)))
  assert.equal(Boolean(idToken), Boolean(options?.subjectType), 'whether an ID token came')
  await assert.rejects(verify(responses[0], 'another nonce'), /nonce|challenge/i)
}

/** Sphereon writes such a request but takes only a DID as the subject, so jose checks the answer. */
async function thumbprintSubject(wallet) {
  await obtain(wallet, SD_JWT)
  const { request, responses, nonce, clientId } = await startVerifier([SD_JWT], Object.keys(BASIC), { subjectType: 'urn:ietf:params:oauth:jwk-thumbprint' })
  await wallet.present(request)
  const payload = await verifyIdToken(responses[0].id_token, clientId)
  assert.ok(payload.sub_jwk, 'the ID token has no sub_jwk')
  assert.equal(payload.nonce, nonce)
}

function* cells() {
  const cell = (name, flow, format, run) => ({ name, flow, format, run })
  for (const kind of KINDS) {
    const { format } = kind
    for (const byUri of [false, true]) {
      for (const txCode of [false, true]) {
        const name = `issue/${format}/${byUri ? 'by-uri' : 'by-value'}${txCode ? '+txcode' : ''}`
        yield { ...cell(name, ISSUANCE, format, (wallet) => obtain(wallet, kind, { byUri, txCode })), passphrase: byUri && txCode }
      }
    }
    yield cell(`present/${format}/by-uri`, PRESENTATION, format, (wallet) => present(wallet, [kind]))
    yield cell(`present/${format}/by-value`, PRESENTATION, format, (wallet) => present(wallet, [kind], { byValue: true }))
    const subjectType = kind === JWT ? 'did:jwk' : 'did:key'
    yield cell(`present/${format}/id_token`, 'vp_token id_token, DID subject', format, (wallet) => present(wallet, [kind], { subjectType }))
  }
  yield cell('issue/jwt_vc_json/wrong-txcode', ISSUANCE, JWT.format, wrongTxCode)
  yield cell('issue/jwt_vc_json/version-given', ISSUANCE, JWT.format, (wallet) => obtain(wallet, JWT, { flags: ['--vci-version', '13'] }))
  const jose = { peer: 'jose', version: versionOf('jose') }
  yield { ...cell('present/vc+sd-jwt/id_token/thumbprint', 'vp_token id_token, JWK thumbprint subject', SD_JWT.format, thumbprintSubject), ...jose }
  for (const kinds of SEVERAL) {
    const format = kinds === KINDS ? 'all three in one request' : kinds[0].format
    yield cell(`present/several/${kinds === KINDS ? 'mixed' : format}`, PRESENTATION, format, (wallet) => present(wallet, kinds))
  }
}

const peer = { peer: 'Sphereon', version: versionOf('@sphereon/oid4vci-issuer', new URL('.', import.meta.url)) }
await runSuite([...cells()].map((cell) => ({ ...peer, ...cell })))
