// Past a limit the refusal is clear, quick and small; real sizes work; and below a limit the cost is linear.
import assert from 'node:assert/strict'
import { truncate } from 'node:fs/promises'
import { runSuite } from '../lib/suite.mjs'
import { dcql, image, jsonLd, mdoc, nested, numbered, portrait, sdJwt, statusList, times, twins } from './inputs.mjs'
import { figures, measure } from './measure.mjs'
import { startPeer } from './peer.mjs'

const MiB = 1 << 20
const MOST_MS = 1000
const MOST_MEGABYTES = 200
/** What ten times the input may cost. Quadratic work would show as 100. */
const MOST_FACTOR = 20
const FORMATS = { 'dc+sd-jwt': sdJwt, mso_mdoc: mdoc }

const file = (content) => Buffer.from(typeof content === 'string' ? content : JSON.stringify(content))
const verify = (credential) => ['verify', file(credential)]
const accept = async (options) => ['accept', '--yes', (await startPeer(options)).offer]
const issuing = (configurations) => accept({ configurations, issue: (jwk) => sdJwt({ c0: 0 }, { jwk }) })

async function withStatusList(bytes) {
  const { app, url } = await startPeer()
  const uri = `${url}/status`
  const list = statusList(uri, bytes)
  app.get('/status', (_, response) => response.type('application/statuslist+jwt').send(list))
  return verify(sdJwt({}, { plain: { status: { status_list: { idx: 0, uri } } } }))
}

async function sparse(wallet, bytes) {
  const path = await wallet.file('sparse', '')
  await truncate(path, bytes)
  return path
}

/** What the wallet's output must say, and the command that is just past the limit. */
const PAST = {
  'input size': [/input_too_large/, () => ['import', Buffer.alloc(64 * MiB + 1, 'a')]],
  'input lines': [/input_too_large/, () => ['import', Buffer.alloc(4_000_002, 'a\n')]],
  'one token in a full file': [/input_too_large/, () => ['import', Buffer.alloc(64 * MiB, 'eyJ.')]],
  'one wrapped token in a full file': [/_too_large/, () => ['import', file(`eyJ.a.\n${`${'a'.repeat(63)}\n`.repeat(MiB - 1)}`)]],
  'one document in a full file': [/_too_large/, () => verify({ '@context': [], a: 'a'.repeat(63 * MiB) })],
  'credentials in a file': [/too_many_credentials/, () => ['import', file('eyJ.a.b\n'.repeat(100_001))]],
  'SD-JWT size': [/credential_too_large/, () => verify(sdJwt({ portrait: portrait(9.1 * MiB | 0) }))],
  'mdoc size': [/credential_too_large/, () => verify(mdoc({ portrait: portrait(12.1 * MiB | 0) }))],
  'offer size': [/offer_too_large/, () => ['inspect', file({ credential_issuer: 'a'.repeat(MiB) })]],
  'request size': [/request_too_large/, () => ['present', file({ client_id: 'a', state: 'a'.repeat(4 * MiB) })]],
  'metadata size': [/response_too_large/, () => accept({ padding: 8 * MiB })],
  'credential response size': [/response_too_large/, () => accept({ issue: () => 'a'.repeat(48 * MiB) })],
  'backup size': [/backup_too_large/, async (wallet) => ['restore', await sparse(wallet, 1024 * MiB + 1)]],
  'JSON values': [/json_too_large/, () => ['match', file({ credentials: times(500_001, () => 0) })]],
  'JSON nesting': [/json_too_deep/, () => ['match', file(nested(129))]],
  'SD-JWT nesting': [/claims_too_deep/, () => verify(sdJwt({ a: nested(65) }))],
  'CBOR nesting': [/cbor_too_deep/, () => verify(mdoc({ a: nested(65) }))],
  'CBOR items': [/cbor_too_large/, () => verify(mdoc({ a: times(500_001, () => 0) }))],
  disclosures: [/too_many_disclosures/, () => verify(sdJwt(numbered(50_001)))],
  inflation: [/inflates to more than/, () => withStatusList(16 * MiB + 1)],
  'JSON-LD nesting': [/json_ld_too_deep/, () => verify(jsonLd(nested(65)))],
  'JSON-LD statements': [/statements/, () => verify(jsonLd(numbered(50_001)))],
  canonicalisation: [/graph_too_complex/, () => verify(jsonLd(twins(12)))],
  'query items': [/query_too_large/, () => ['match', file(dcql(1001))]],
  'image pixels': [/image_too_large/, () => ['inspect', image(6001, 6000)]],
}

/** The smaller size, the command for a size, and what its output says when that is not success. */
const SCALED = {
  'SD-JWT portrait bytes': [800_000, (size) => verify(sdJwt({ portrait: portrait(size) }))],
  'mdoc portrait bytes': [800_000, (size) => verify(mdoc({ portrait: portrait(size) }))],
  disclosures: [4000, (size) => verify(sdJwt(numbered(size)))],
  'mdoc elements': [2000, (size) => verify(mdoc(numbered(size)))],
  'JSON-LD statements': [4000, (size) => verify(jsonLd(numbered(size))), /bad_signature/],
  'status list bytes': [1_600_000, withStatusList],
  configurations: [200, issuing],
  'imported credentials': [200, (size) => ['import', file(times(size, (c0) => sdJwt({ c0 })).join('\n'))]],
  'image pixels': [3_000_000, (size) => ['inspect', image(2000, Math.ceil(size / 2000))], /no_qr_code/],
}

function assertEnds({ status, output }, expected) {
  const said = JSON.stringify(output)
  assert.ok(expected ? expected.test(said) : status === 0, `the wallet said ${JSON.stringify(output.error) ?? said.slice(0, 600)}`)
}

async function works(wallet, ...args) {
  const result = await measure(wallet, ...args)
  assertEnds(result)
  return result
}

const past = Object.entries(PAST).map(([name, [expected, command]]) => ({
  name: `past/${name}`,
  async run(wallet) {
    const result = await measure(wallet, ...(await command(wallet)))
    assertEnds(result, expected)
    assert.ok(result.ms <= MOST_MS && result.megabytes <= MOST_MEGABYTES, `the refusal took ${figures(result)}`)
    return figures(result)
  },
}))

const portraits = Object.entries(FORMATS).map(([format, make]) => ({
  name: `real/portrait of 5 MB in ${format}`,
  async run(wallet) {
    const peer = await startPeer({ format, issue: (jwk) => make({ c0: 0, portrait: portrait(5e6) }, { jwk }) })
    const accepted = await works(wallet, 'accept', '--yes', peer.offer)
    const presented = await works(wallet, 'present', '--yes', peer.request(dcql(1, format, ['portrait'])))
    await works(wallet, 'present', '--yes', peer.request(dcql(1, format)))
    const [shown, withheld] = peer.responses.map(({ q0: [presentation] }) => presentation.length)
    assert.ok(shown > 5e6 && withheld < 1e4, `the presentations have ${shown} and ${withheld} characters`)
    return `accept ${figures(accepted)}; present ${figures(presented)}`
  },
}))

const metadata = {
  name: 'real/metadata with 1,000 configurations',
  run: async (wallet) => figures(await works(wallet, ...(await issuing(1000)))),
}

const scaled = Object.entries(SCALED).map(([name, [size, command, expected]]) => ({
  name: `linear/${name}`,
  async run(wallet) {
    // The least of three runs. Each has an input of its own, so that none finds its work done.
    const cost = async (count) => {
      const runs = []
      while (runs.length < 3) runs.push(await measure(wallet, ...(await command(count))))
      runs.forEach((run) => assertEnds(run, expected))
      return runs.sort((a, b) => a.ms - b.ms)[0]
    }
    const [base, small, large] = [await cost(3), await cost(size), await cost(10 * size)]
    // Below a few milliseconds the difference is noise.
    const factor = (large.ms - base.ms) / Math.max(small.ms - base.ms, 3)
    const remark = `least: ${base.ms} ms; ${size}: ${small.ms} ms; ${10 * size}: ${figures(large)}; factor ${factor.toFixed(1)}`
    assert.ok(factor <= MOST_FACTOR, remark)
    return remark
  },
}))

await runSuite([...past, ...portraits, metadata, ...scaled])
