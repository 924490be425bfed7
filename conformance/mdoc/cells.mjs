// @owf/mdoc issues an mdoc and verifies the wallet's DeviceResponse under each session transcript, and under no other.
import assert from 'node:assert/strict'
import { mdoc, NAMESPACE } from '../lib/formats/mdoc.mjs'
import { obtain } from '../lib/issuer.mjs'
import { assertOnlyDisclosed, BASIC, BASIC_PATHS } from '../lib/person.mjs'
import { createPki } from '../lib/pki.mjs'
import { runSuite, versionOf } from '../lib/suite.mjs'
import { ask, x509Hash, x509SanDns } from '../lib/verifier.mjs'

const pki = createPki()
const kind = mdoc(pki)
const verifierKey = pki.party('Verifier')
const client = x509Hash(verifierKey)
const origin = 'https://verifier.example'

const definition = {
  id: 'definition',
  input_descriptors: [{
    id: kind.doctype,
    format: { mso_mdoc: { alg: ['ES256'] } },
    constraints: {
      limit_disclosure: 'required',
      fields: BASIC_PATHS.map(([name]) => ({ path: [`$['${NAMESPACE}']['${name}']`], intent_to_retain: false })),
    },
  }],
}

// Each change gives the transcript of another session.
const REDIRECT = [{ nonce: 'another' }, { audience: 'another' }, { responseUri: 'https://another.example' }, { origin }]
const DC_API = [{ nonce: 'another' }, { origin: 'https://another.example' }]
const OTHER_KEY = [{ jwkThumbprint: new Uint8Array(32) }]

const TRANSCRIPTS = [
  ['direct_post', 'OpenID4VP 1.0', { client }, [...REDIRECT, ...OTHER_KEY]],
  ['direct_post/unsigned', 'OpenID4VP 1.0', {}, REDIRECT],
  ['direct_post.jwt', 'OpenID4VP 1.0', { client, encrypt: true }, [...REDIRECT, ...OTHER_KEY]],
  ['dc_api', 'Digital Credentials API', { origin }, [...DC_API, ...OTHER_KEY]],
  ['dc_api.jwt', 'Digital Credentials API', { origin, client, encrypt: true }, [...DC_API, ...OTHER_KEY]],
  ['annex-b', 'ISO 18013-7 Annex B transcript', { client: x509SanDns(verifierKey), encrypt: true, definition }, [...REDIRECT, { walletNonce: 'another' }]],
]

await runSuite(TRANSCRIPTS.map(([name, flow, options, others]) => ({
  name,
  peer: '@owf/mdoc',
  version: versionOf('@owf/mdoc'),
  flow,
  format: kind.format,
  async run(wallet) {
    await wallet.trust(pki.root.chainPem)
    await obtain(wallet, kind)
    const id = options.definition ? kind.doctype : 'person'
    const { results, payload, verifyAs } = await ask(wallet, { [id]: { kind, paths: BASIC_PATHS } }, options)
    assert.deepEqual(results[id].claims, BASIC)
    assertOnlyDisclosed(payload, BASIC)
    for (const change of others) await assert.rejects(verifyAs(change), /Device signature must be valid/)
  },
})))
