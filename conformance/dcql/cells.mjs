// A differential test: the wallet's `match` against the dcql package, on generated credentials and queries.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { DcqlQuery } from 'dcql'
import { jwtVc } from '../lib/formats/jwt-vc.mjs'
import { mdoc, NAMESPACE } from '../lib/formats/mdoc.mjs'
import { sdJwt } from '../lib/formats/sd-jwt.mjs'
import { obtain } from '../lib/issuer.mjs'
import { newDidKey } from '../lib/keys.mjs'
import { createPki } from '../lib/pki.mjs'
import { runSuite, versionOf } from '../lib/suite.mjs'
import { departs, EXAMPLES } from './departures.mjs'
import * as generate from './generate.mjs'

const FIRST_SEED = Number(process.env.DCQL_SEED ?? 1)
const WALLETS = 8
const CREDENTIALS = 12
const QUERIES = 125
/** The least share of a wallet's queries that must be satisfied, and that must not be. */
const MIN_SHARE = 0.25

function authority(name) {
  const pki = createPki(name)
  const text = execFileSync('openssl', ['x509', '-noout', '-ext', 'subjectKeyIdentifier'], { input: pki.root.chainPem, encoding: 'utf8' })
  const aki = Buffer.from(text.trim().split(/\s/).at(-1).replaceAll(':', ''), 'hex').toString('base64url')
  return { pki, signer: pki.party('Issuer'), aki }
}
const AUTHORITIES = [authority('First root'), authority('Second root')]
const AKIS = [...AUTHORITIES.map(({ aki }) => aki), 'AAAAAAAAAAAAAAAAAAAAAAAAAAA']
const didSigner = await newDidKey()

/** A credential for the wallet (`kind`), and the same one as the package wants it described (`described`). */
function credential(random, format) {
  const claims = generate.claims(random)
  const letter = random.pick(['A', 'B'])
  const { pki, signer, aki } = random.pick(AUTHORITIES)
  const certified = { authority: { type: 'aki', values: [aki] } }
  const make = {
    'dc+sd-jwt': (vct = `urn:example:${letter}`) => [vct, sdJwt(signer, { vct, claims }), { ...certified, vct, claims }],
    mso_mdoc: (doctype = `org.example.${letter}`) => [doctype, mdoc(pki, { doctype, claims }), { ...certified, doctype, namespaces: { [NAMESPACE]: claims } }],
    jwt_vc_json: (name = `Type${letter}`) => [name, jwtVc(didSigner, { name, claims }), { type: [name], claims: { credentialSubject: claims } }],
  }
  const [type, kind, described] = make[format]()
  // An mdoc always has a device key. Of the others, half are imported and bound to none.
  const bound = format === 'mso_mdoc' || random.chance(50)
  return { format, type, kind, bound, subject: claims, described: { ...described, credential_format: format, cryptographic_holder_binding: bound } }
}

async function store(wallet, { kind, bound }) {
  if (bound) return (await obtain(wallet, kind)).id
  const file = await wallet.file('credential', await kind.issue({ issuer: 'https://127.0.0.1' }))
  return (await wallet.call('import', file)).credentials[0].id
}

function meetsDeparture(query, held) {
  return query.credentials.some(({ format, claims = [] }) => held.some(({ described, format: its }) =>
    its === format && claims.some(({ path }) => departs(path, described.claims ?? described.namespaces))))
}

async function compare(wallet, query, held) {
  const parsed = DcqlQuery.parse(query)
  DcqlQuery.validate(parsed)
  const oracle = DcqlQuery.query(parsed, held.map(({ described }) => described))
  const ours = await wallet.call('match', await wallet.file('query.json', JSON.stringify(query)))
  const perQuery = (matches) => Object.fromEntries(query.credentials.map(({ id }) => [id, matches(id).sort()]))
  const expected = {
    satisfied: oracle.can_be_satisfied,
    matches: perQuery((id) => (oracle.credential_matches[id].valid_credentials ?? []).map((match) => match.input_credential_index)),
  }
  const actual = { satisfied: ours.satisfied, matches: perQuery((id) => (ours.matches[id] ?? []).map((match) => held.findIndex((each) => each.id === match))) }
  assert.deepEqual(actual, expected, `the wallet says ${JSON.stringify(actual)}, the package ${JSON.stringify(expected)}, to ${JSON.stringify(query)}`)
  return expected.satisfied
}

async function run(wallet, seed) {
  const random = generate.seeded(Math.imul(seed, 0x9e3779b9))
  const formats = ['dc+sd-jwt', 'jwt_vc_json', 'dc+sd-jwt', 'mso_mdoc']
  const held = Array.from({ length: CREDENTIALS }, (_, index) => credential(random, formats[index % formats.length]))
  // `trusted_authorities` matches only a chain that reaches an anchor.
  for (const { pki } of AUTHORITIES) await wallet.trust(pki.root.chainPem, ['issuer'])
  for (const each of held) each.id = await store(wallet, each)

  const counts = { satisfied: 0, unsatisfied: 0, setAside: 0 }
  while (counts.satisfied + counts.unsatisfied < QUERIES) {
    const query = generate.query(random, held, AKIS)
    if (meetsDeparture(query, held)) counts.setAside += 1
    else counts[(await compare(wallet, query, held)) ? 'satisfied' : 'unsatisfied'] += 1
  }
  assert.ok(Math.min(counts.satisfied, counts.unsatisfied) >= MIN_SHARE * QUERIES, `the queries are one-sided: ${JSON.stringify(counts)}`)
  return `${QUERIES} queries agree: ${counts.satisfied} satisfied, ${counts.unsatisfied} not; ${counts.setAside} more set aside`
}

/** Shows that a departure is real, and that the wallet sides with the specification. */
async function depart(wallet, { claims, path, satisfied }) {
  const kind = sdJwt(didSigner, { claims })
  const query = { credentials: [{ id: 'q', ...kind.query([path]) }] }
  const described = { credential_format: kind.format, vct: kind.metadata.vct, claims, cryptographic_holder_binding: true }
  await obtain(wallet, kind)
  assert.ok(departs(path, claims))
  assert.equal(DcqlQuery.query(DcqlQuery.parse(query), [described]).can_be_satisfied, !satisfied, 'the package')
  assert.equal((await wallet.call('match', await wallet.file('query.json', JSON.stringify(query)))).satisfied, satisfied, 'the wallet')
}

const cell = (name, flow, format, body) => ({ name, peer: 'dcql', version: versionOf('dcql'), flow, format, run: body })
const seeds = Array.from({ length: WALLETS }, (_, index) => FIRST_SEED + index)
await runSuite([
  ...seeds.map((seed) => cell(`seed/${seed}`, `${QUERIES} generated queries a cell`, 'dc+sd-jwt, jwt_vc_json, mso_mdoc', (wallet) => run(wallet, seed))),
  ...Object.entries(EXAMPLES).map(([name, example]) => cell(`departure/${name}`, 'Where it departs from 1.0', 'dc+sd-jwt', (wallet) => depart(wallet, example))),
])
