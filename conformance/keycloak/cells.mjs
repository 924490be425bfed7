// Keycloak issues; the wallet presents what it got to the @openid4vc verifier.
import assert from 'node:assert/strict'
import { jwtVc } from '../lib/formats/jwt-vc.mjs'
import { sdJwt } from '../lib/formats/sd-jwt.mjs'
import { newDidKey } from '../lib/keys.mjs'
import { PERSON } from '../lib/person.mjs'
import { createPki } from '../lib/pki.mjs'
import { listen } from '../lib/server.mjs'
import { runSuite } from '../lib/suite.mjs'
import { ask, x509Hash } from '../lib/verifier.mjs'
import { assertRefused } from '../lib/wallet.mjs'
import { acceptWithLogin } from './browser.mjs'
import { BATCH_SIZE, CLIENT_ID, createRealm, USER } from './realm.mjs'
import { startKeycloak } from './server.mjs'

const { KEYCLOAK_HOME: home, KEYCLOAK_VERSION: version } = process.env
const pki = createPki()
const key = await newDidKey(pki.party('Keycloak'))
const client = x509Hash(pki.party('Verifier'))
const SD_JWT = sdJwt(key)
// Keycloak binds a jwt_vc_json credential to no key, even when its metadata promises that it will.
const JWT = jwtVc(key, { bound: false })
const FALSELY_BOUND = jwtVc(key, { name: 'BoundCredential' })
const { given_name, family_name, birth_date } = PERSON

const keycloak = await startKeycloak(home)
const realm = await createRealm({ ...keycloak, home }, 'conformance', [SD_JWT, JWT, FALSELY_BOUND], { key, anchorPem: pki.root.chainPem })

async function present(wallet, kind) {
  const { results } = await ask(wallet, { person: { kind, paths: [['family_name']] } }, { client, encrypt: true })
  assert.deepEqual(results.person.claims, kind === SD_JWT ? { family_name } : { given_name, family_name, birth_date })
  return results.person.holder
}

async function preAuthorized(wallet, kind, ...flags) {
  await wallet.accept(await realm.offer(kind), { flags })
  await present(wallet, kind)
}

async function batch(wallet, kind) {
  await wallet.accept(await realm.offer(kind))
  const keys = new Set()
  for (let copy = 0; copy < BATCH_SIZE; copy++) keys.add((await present(wallet, kind)).jwk.x)
  assert.equal(keys.size, BATCH_SIZE, 'keys that the verifier saw')
}

async function authorizationCode(wallet, kind) {
  await acceptWithLogin(wallet, USER, await realm.offer(kind, { preAuthorized: false }), '--client-id', CLIENT_ID)
  await present(wallet, kind)
}

/** Starts from the issuer's URL: after an offer, Keycloak ties refreshed tokens to that offer, which it has deleted. */
async function refresh(wallet, kind) {
  await acceptWithLogin(wallet, USER, realm.issuer, '--configuration', realm.configurationOf(kind), '--client-id', CLIENT_ID)
  const before = await present(wallet, kind)
  const { credentials: [{ id }] } = await wallet.call('list')
  await wallet.call('refresh', id)
  assert.notDeepEqual(await present(wallet, kind), before, 'the key after a refresh')
}

async function falselyBound(wallet, kind) {
  await assertRefused(wallet.accept(await realm.offer(kind)), 'credential_not_bound')
}

/** Probes with the negative tests, which need fresh offers. `expected` is each finding that is true of Keycloak. */
async function probe(wallet, kind, expected) {
  const { app, url } = await listen()
  app.get('/offer', async (_request, response) => response.send(await realm.offer(kind)))
  const command = `node -e "fetch('${url}/offer').then((response) => response.text()).then(console.log)"`
  const report = await wallet.call('probe', '--negative', '--offer-command', command).catch((error) => {
    if (!error.output?.checks) throw error
    return error.output
  })
  const passed = report.checks.filter(({ outcome }) => outcome === 'passed').map(({ id }) => id)
  for (const id of ['credential.signature', 'negative.code_reuse']) assert.ok(passed.includes(id), `${id} did not pass`)
  assert.deepEqual([...new Set(report.findings.map(({ code }) => code))].sort(), expected)
  return `${report.summary.passed} checks passed, ${report.summary.failed} found a fault`
}

const CASES = [
  ['pre-authorized', 'OpenID4VCI 1.0, pre-authorized code', preAuthorized, [SD_JWT, JWT]],
  ['authorization-code', 'OpenID4VCI 1.0, authorization code with a login page', authorizationCode, [SD_JWT, JWT]],
  ['falsely-bound', 'Binding promised and not given: refused', falselyBound, [FALSELY_BOUND]],
  ['probe', 'probe', (wallet, kind) => probe(wallet, kind, []), [SD_JWT, JWT]],
  ['probe/falsely-bound', 'probe', (wallet, kind) => probe(wallet, kind, ['credential.binding']), [FALSELY_BOUND]],
  ['batch', 'Batch, a copy for each presentation', batch],
  ['encrypted', 'Encrypted request and response', (wallet, kind) => preAuthorized(wallet, kind, '--encrypt')],
  ['refresh', 'Started by the wallet, then refreshed', refresh],
]

try {
  await runSuite(CASES.flatMap(([name, flow, run, kinds = [SD_JWT]]) => kinds.map((kind) => ({
    name: `${kind.format}/${name}`,
    peer: 'Keycloak',
    version,
    flow,
    format: kind.format,
    async run(wallet) {
      await wallet.trust(pki.root.chainPem)
      return run(wallet, kind)
    },
  }))))
} finally {
  keycloak.stop()
}
