// polaris-oid4vp verifies the wallet's presentations over TLS. It has one format and one response mode: dc+sd-jwt in direct_post.jwt.
// It calls a presentation authentic only if each requested claim has the requested value, and nothing else is disclosed at any depth.
import assert from 'node:assert/strict'
import { sdJwt } from '../lib/formats/sd-jwt.mjs'
import { obtain } from '../lib/issuer.mjs'
import { newDidKey } from '../lib/keys.mjs'
import { BASIC, PERSON } from '../lib/person.mjs'
import { createPki } from '../lib/pki.mjs'
import { HOST } from '../lib/server.mjs'
import { runSuite } from '../lib/suite.mjs'
import { assertRefused } from '../lib/wallet.mjs'
import { generateKeys, SCHEMES, serve, VERSION } from './polaris.mjs'

const VCT = 'urn:eudi:pid:1'
const ENVELOPE = ['cnf', 'exp', 'iat', 'iss', 'vct']
const FETCH = 'POST /request.jwt'
const RESPOND = 'POST /response'
const ACCESS_DENIED = /^200 wallet error: access_denied /

const pki = createPki()
const otherPki = createPki('Another root')
const keys = await generateKeys()
const otherKeys = await generateKeys()
const didKey = await newDidKey()
const TLS = ['--ca-file', keys.tlsFile]

/** A credential with `x5c`. The DNS name of a certificate vouches only for an HTTPS `iss`, and the issuer itself speaks plain HTTP. */
function certifiedBy(authority) {
  const kind = sdJwt(authority.party('Issuer'), { vct: VCT })
  return { ...kind, issue: (holder) => kind.issue({ ...holder, issuer: `https://${HOST}` }) }
}
const certified = certifiedBy(pki)

const jsonFile = (wallet, name, value) => wallet.file(name, JSON.stringify(value))
const anchoredAt = async (wallet, authority) => ['--issuer-trust-anchor', await wallet.file('issuers.pem', authority.root.chainPem)]

/**
 * Gives the wallet a credential of `kind`, and has polaris ask for `claims`, an object of dotted paths and their values.
 * `issuers` are the flags that tell polaris whom to trust, `flags` its further ones, and `answer(links)` is the wallet's part.
 */
async function exchange(wallet, { kind = certified, claims = BASIC, verifierAnchor = keys.anchor, issuers, flags = [], answer } = {}) {
  await wallet.trust(pki.root.chainPem, ['issuer'])
  await wallet.trust(verifierAnchor, ['verifier'])
  await obtain(wallet, kind)
  const query = Object.entries(claims).flatMap(([path, value]) => ['--claim', `${path}=${JSON.stringify(value)}`])
  const trust = issuers ?? (await anchoredAt(wallet, pki))
  return serve(keys, ['--vct', VCT, ...query, ...trust, ...flags], answer ?? ((links) => present(wallet, links.openid4vp)))
}

async function present(wallet, link, ...flags) {
  const output = await wallet.present(link, ...TLS, '--strict', ...flags)
  assert.match(output.redirect_uri, /^https:\/\/localhost:\d+\/done/)
}

/** Throws unless polaris accepted one presentation, with no top-level claims but `names`. */
function assertAuthentic({ verdicts, requests }, names = Object.keys(BASIC), fetch = FETCH) {
  const listed = [...ENVELOPE, ...names].sort().map((name) => `'${name}'`).join(', ')
  assert.deepEqual(verdicts, [`200 authentic, claims [${listed}]`])
  assert.deepEqual(requests, [fetch, RESPOND])
}

function assertVerdict({ verdicts }, pattern) {
  assert.equal(verdicts.length, 1, 'responses that polaris judged')
  assert.match(verdicts[0], pattern)
}

const ORDER = { type: 'urn:example:order', credential_ids: ['pid'], item: 'Käsekuchen' }
const TS12_PAYMENT = {
  type: 'urn:eudi:sca:payment:1',
  credential_ids: ['pid'],
  payload: { transaction_id: 'order-1', payee: { name: 'Bakery', id: 'bakery-1' }, currency: 'EUR', amount: 12.5 },
}

const withTransaction = async (wallet, entry) => ['--transaction-data', await jsonFile(wallet, 'transaction.json', [entry])]

const authorizing = (entry) => async (wallet) => {
  const answer = (links) => present(wallet, links.openid4vp, '--transaction-type', entry.type)
  assertAuthentic(await exchange(wallet, { flags: await withTransaction(wallet, entry), answer }))
}

/** Throws unless the wallet gives up because of the TLS certificate, and not for another fault of the connection. */
async function assertCertificateRefused(call) {
  await assertRefused(call, 'connection_failed')
  await assert.rejects(call, /certificate verify failed/)
}

const PRESENTATIONS = {
  ...Object.fromEntries(SCHEMES.map((scheme) => [`link/${scheme}`, async (wallet) => {
    assertAuthentic(await exchange(wallet, { answer: (links) => present(wallet, links[scheme]) }))
  }])),

  async 'request-by-get'(wallet) {
    const answer = (links) => present(wallet, links.openid4vp.replace('&request_uri_method=post', ''))
    assertAuthentic(await exchange(wallet, { answer }), Object.keys(BASIC), 'GET /request.jwt')
  },

  async 'nested-claim'(wallet) {
    assertAuthentic(await exchange(wallet, { claims: { 'address.locality': PERSON.address.locality } }), ['address'])
  },

  async 'issuer-by-jwks'(wallet) {
    const issuers = ['--issuer-jwks', await jsonFile(wallet, 'issuers.json', { keys: [{ ...didKey.jwk, kid: didKey.kid }] })]
    assertAuthentic(await exchange(wallet, { kind: sdJwt(didKey, { vct: VCT }), issuers }))
  },

  async 'verifier-info'(wallet) {
    const info = [{ format: 'registrar_dataset', data: { intendedUseIdentifier: 'age-check' } }]
    assertAuthentic(await exchange(wallet, { flags: ['--verifier-info', await jsonFile(wallet, 'info.json', info)] }))
  },

  'transaction-data/default-hash': authorizing(ORDER),
  'transaction-data/sha-384': authorizing({ ...ORDER, transaction_data_hashes_alg: ['sha-384'] }),
}

const REFUSALS = {
  async 'polaris-refuses/issuer-under-another-anchor'(wallet) {
    const answer = (links) => assertRefused(wallet.present(links.openid4vp, ...TLS), 'invalid_request')
    assertVerdict(await exchange(wallet, { issuers: await anchoredAt(wallet, otherPki), answer }), /^400 refused: issuer_key: .*anchor/)
  },

  // A limit of the wallet: it does not implement the EU's TS12, whose §3.6 adds `jti`, `response_mode` and `amr` to the key-binding JWT.
  async 'polaris-refuses/ts12-payment'(wallet) {
    const answer = (links) => assertRefused(wallet.present(links.openid4vp, ...TLS, '--transaction-type', TS12_PAYMENT.type), 'invalid_request')
    assertVerdict(await exchange(wallet, { flags: await withTransaction(wallet, TS12_PAYMENT), answer }), /^400 refused: ts12_jti: /)
  },

  async 'wallet-refuses/tls-without-ca-file'(wallet) {
    const answer = (links) => assertCertificateRefused(wallet.present(links.openid4vp))
    assert.deepEqual(await exchange(wallet, { answer }), { verdicts: [], requests: [] })
  },

  async 'wallet-refuses/tls-under-another-ca'(wallet) {
    const answer = (links) => assertCertificateRefused(wallet.present(links.openid4vp, '--ca-file', otherKeys.tlsFile))
    assert.deepEqual(await exchange(wallet, { answer }), { verdicts: [], requests: [] })
  },

  async 'wallet-refuses/verifier-under-another-anchor'(wallet) {
    const answer = (links) => assertRefused(wallet.present(links.openid4vp, ...TLS), 'untrusted_verifier')
    assert.deepEqual(await exchange(wallet, { verifierAnchor: otherKeys.anchor, answer }), { verdicts: [], requests: [FETCH] })
  },

  async 'wallet-refuses/unknown-transaction-type'(wallet) {
    const answer = (links) => assertRefused(wallet.present(links.openid4vp, ...TLS), 'unknown_transaction_data_type')
    assert.deepEqual(await exchange(wallet, { flags: await withTransaction(wallet, ORDER), answer }), { verdicts: [], requests: [FETCH] })
  },

  async 'wallet-refuses/another-value'(wallet) {
    const answer = (links) => assertRefused(wallet.present(links.openid4vp, ...TLS), 'no_match')
    assertVerdict(await exchange(wallet, { claims: { age_over_18: false }, answer }), ACCESS_DENIED)
  },

  async 'wallet-refuses/declined'(wallet) {
    const answer = (links) => wallet.call('present', links.openid4vp, '--decline', ...TLS)
    assertVerdict(await exchange(wallet, { answer }), ACCESS_DENIED)
  },
}

const cellsOf = (flow, runs) =>
  Object.entries(runs).map(([name, run]) => ({ name, peer: 'polaris-oid4vp', version: VERSION, flow, format: certified.format, run }))

await runSuite([...cellsOf('HAIP presentation over TLS', PRESENTATIONS), ...cellsOf('Refusals', REFUSALS)])
