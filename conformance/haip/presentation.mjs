// Presentation against @openid4vc/openid4vp.
import assert from 'node:assert/strict'
import { ldpVc } from '../lib/formats/ldp-vc.mjs'
import { jwtVc } from '../lib/formats/jwt-vc.mjs'
import { obtain } from '../lib/issuer.mjs'
import { newDidKey, newKey, now, signJwt } from '../lib/keys.mjs'
import { assertOnlyDisclosed, BASIC, BASIC_PATHS, PERSON } from '../lib/person.mjs'
import { versionOf } from '../lib/suite.mjs'
import { ask, startVerifier } from '../lib/verifier.mjs'
import { assertRefused } from '../lib/wallet.mjs'
import { attesters, basic, client, MDOC, pki, presentBasic, SD_JWT } from './parties.mjs'

const ORIGIN = 'https://verifier.example'
const PAYMENT = { type: 'example_payment', credential_ids: ['person'], transaction_data_hashes_alg: ['sha-256'], amount: '12.50 EUR' }

/** The wallet must refuse the request and post nothing at all. */
async function refused(wallet, code, options, ...flags) {
  const { request, seen } = await startVerifier(basic(SD_JWT), options)
  await assertRefused(wallet.present(request, ...flags), code)
  assert.deepEqual(seen.responses, [])
}

async function attestedClient(attester, signingKey) {
  const key = newKey()
  const claims = { iss: 'https://registrar.example', sub: 'verifier.example', iat: now(), exp: now() + 600, cnf: { jwk: key.jwk } }
  const jwt = await signJwt(attester, { typ: 'verifier-attestation+jwt', x5c: attester.x5c }, claims)
  return { key: signingKey ?? key, clientId: `verifier_attestation:${claims.sub}`, header: { jwt } }
}

/** An attester is believed only under an anchor for that purpose. */
async function registrar(wallet) {
  const party = pki.party('Registrar')
  await wallet.trust(party.certificate.toString(), ['verifier-attestation'])
  return party
}

async function nested(wallet) {
  const paths = [['address', 'locality'], ['nationalities', 1], ['degrees', null, 'title']]
  const expected = {
    address: { locality: PERSON.address.locality },
    nationalities: [PERSON.nationalities[1]],
    degrees: PERSON.degrees.map(({ title }) => ({ title })),
  }
  const { results, payload, verifyAs } = await ask(wallet, { person: { kind: SD_JWT, paths } }, { client, encrypt: true })
  assert.deepEqual(results.person.claims, expected)
  assertOnlyDisclosed(payload, expected)
  await assert.rejects(verifyAs({ nonce: 'another' }), /Nonce/)
}

async function allFormats(wallet) {
  const kinds = { sd: SD_JWT, mdoc: MDOC, jwt: jwtVc(await newDidKey()), ldp: await ldpVc('ecdsa-sd-2023') }
  for (const kind of [kinds.mdoc, kinds.jwt, kinds.ldp]) await obtain(wallet, kind)
  const wanted = Object.fromEntries(Object.entries(kinds).map(([id, kind]) => [id, { kind, paths: BASIC_PATHS }]))
  const { results } = await ask(wallet, wanted, { client, encrypt: true })
  assert.deepEqual(Object.keys(kinds).map((id) => results[id].claims), [BASIC, BASIC, PERSON, BASIC])
}

async function postForRequest(wallet) {
  const { seen } = await presentBasic(wallet, SD_JWT, { postForRequest: true })
  assert.ok(seen.requestForm.wallet_nonce, 'the wallet sent no wallet_nonce')
  assert.ok(JSON.parse(seen.requestForm.wallet_metadata).vp_formats_supported, 'the wallet metadata names no formats')
}

const present = (options) => (wallet) => presentBasic(wallet, SD_JWT, options)
const attested = async (wallet) => presentBasic(wallet, SD_JWT, { client: await attestedClient(await registrar(wallet)) })
const foreignAttester = async (wallet) => refused(wallet, 'untrusted_verifier', { client: await attestedClient(attesters.party('Registrar')) })
const otherKey = async (wallet) => refused(wallet, 'bad_signature', { client: await attestedClient(await registrar(wallet), newKey()) })

const DC_API = 'Digital Credentials API'
const CASES = [
  ['nested-claims', 'OpenID4VP 1.0, DCQL', nested],
  ['all-formats', 'OpenID4VP 1.0, DCQL', allFormats, 'all four in one request'],
  ['request_uri_method-post', 'request_uri_method=post', postForRequest],
  ['transaction-data', 'Transaction data', present({ transactionData: [PAYMENT, { ...PAYMENT, amount: '1 EUR' }], flags: ['--transaction-type', PAYMENT.type] })],
  ['transaction-data/unknown-type', 'Transaction data', (wallet) => refused(wallet, 'unknown_transaction_data_type', { client, transactionData: [PAYMENT] })],
  ['verifier_attestation', 'verifier_attestation', attested],
  ['verifier_attestation/foreign-attester', 'verifier_attestation', foreignAttester],
  ['verifier_attestation/other-key', 'verifier_attestation', otherKey],
  ['dc_api/unsigned', DC_API, present({ origin: ORIGIN, client: undefined, encrypt: false })],
  ['dc_api/signed', DC_API, present({ origin: ORIGIN, encrypt: false })],
  ['dc_api.jwt/unsigned', DC_API, present({ origin: ORIGIN, client: undefined })],
  ['dc_api.jwt/signed', DC_API, present({ origin: ORIGIN })],
  ['dc_api/other-origin', DC_API, (wallet) => refused(wallet, 'origin_mismatch', { client, origin: ORIGIN }, '--origin', 'https://another.example')],
]

export const cells = CASES.map(([name, flow, run, format = SD_JWT.format]) => ({
  name: `verifier/${name}`,
  peer: '@openid4vc/openid4vp',
  version: versionOf('@openid4vc/openid4vp'),
  flow,
  format,
  async run(wallet) {
    await obtain(wallet, SD_JWT)
    await run(wallet)
  },
}))
