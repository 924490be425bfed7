// Runs Holdfast and its peers on the same work, and prints a Markdown table with the ratios.
import assert from 'node:assert/strict'
import { createRequire } from 'node:module'
import { cpus, loadavg } from 'node:os'
import { dcqlQuery } from '../conformance/credo/lib/catalog.mjs'
import { cold, https, store } from './commands.mjs'
import { credo, CREDO } from './credo.mjs'
import { post, startServer, withDaemon } from './daemon.mjs'
import { flows, FORMATS } from './flows.mjs'
import { PLAIN_HTTP, withPeer } from './peer.mjs'
import { people } from './people.mjs'
import { setting, times, wallMs, warmMedian } from './sampling.mjs'
import { header, row } from './table.mjs'
import { verificationTimes } from './verification.mjs'

const FORMAT = 'dc+sd-jwt'
const AT_ONCE = 64
const ROUNDS_EACH = setting('BENCH_ROUNDS', 25)

const parts = {
  ...Object.fromEntries(FORMATS.map((format) => [`flows:${format}`, () => flows(format)])),
  cold: () => withPeer(cold),
  https: () => withPeer(https),
  store,

  definition: () => withPeer(async (peer) => {
    const options = { format: FORMAT, responseMode: 'direct_post.jwt', query: 'pe', version: 'draft24' }
    const [theirs] = await credo(peer, { job: 'definition', format: FORMAT, options, size: 1000 })
    await withDaemon({ network: peer.network }, async (daemon) => {
      const wallet = await daemon.wallet('w', await peer.anchor())
      for (let held = 0; held < 1000; held++) await wallet.accept((await peer.offer({ format: FORMAT })).offer)
      const ours = await warmMedian(30, async () => {
        const { request } = await peer.request(options)
        return wallMs(async () => assert.ok((await wallet.call('presentations', { request })).consent.satisfied))
      })
      row('A presentation definition over 1,000 matching credentials', ours, 'ms', { name: 'Credo', value: theirs.wall })
    })
  }),

  async dcql() {
    const { DcqlQuery } = createRequire(CREDO)('dcql')
    const query = dcqlQuery(FORMAT)
    for (const count of [1000, 10_000]) {
      const all = people(count)
      const described = all.map((person) => person.described)
      const valid = () => DcqlQuery.query(DcqlQuery.parse(query), described).credential_matches.person.valid_credentials
      const theirs = await warmMedian(5, () => wallMs(() => assert.equal(valid().length, count / 10)))
      await withDaemon({ network: ['--offline'] }, async (daemon) => {
        const wallet = await daemon.wallet('w')
        await wallet.call('credentials', { credentials: all.map((person) => person.token) })
        const match = async () => assert.equal((await wallet.call('match', query)).matches.person.length, count / 10)
        const work = `DCQL over ${count.toLocaleString('en')} credentials, a tenth matching`
        row(work, await warmMedian(30, () => wallMs(match)), 'ms', { name: '`dcql`', value: theirs })
      })
    }
  },

  async verification() {
    const measured = await verificationTimes()
    for (const [format, name] of [['mdoc', 'isomdl'], ['ldp_vc', 'ssi']]) {
      row(`Verifying an \`${format}\``, measured[format].ours, 'µs', { name, value: measured[format].theirs })
    }
  },

  // Credo's issuer could not keep up, so the peer here is the sandbox, which speaks only plain HTTP.
  async concurrent() {
    const sandbox = await startServer(['sandbox', '--json'])
    const link = async (kind, spec) => (await post(`${sandbox.url}/control/${kind}`, spec)).link
    const query = { credentials: [{ ...dcqlQuery(FORMAT).credentials[0], meta: { vct_values: ['urn:holdfast:sandbox:person'] } }] }
    await withDaemon({ network: PLAIN_HTTP }, async (daemon) => {
      const [users, latencies] = [[], []]
      for (const index of times(AT_ONCE)) {
        const rounds = times(ROUNDS_EACH).map(async () => [await link('offer', { status: false, notifications: false }), await link('request', { query })])
        users.push({ wallet: await daemon.wallet(`w${index}`, sandbox.anchor), rounds: await Promise.all(rounds) })
      }
      const before = daemon.cpu()
      const total = await wallMs(() => Promise.all(users.map(async ({ wallet, rounds }) => {
        for (const [offer, request] of rounds) latencies.push(await wallMs(() => wallet.accept(offer)), await wallMs(() => wallet.present(request)))
      })))
      row(`Throughput at ${AT_ONCE} flows at once, over plain HTTP`, (1000 * latencies.length) / total, 'flows/s')
      row('The 99th percentile of those flows', latencies.sort((a, b) => a - b)[Math.floor(0.99 * latencies.length)], 'ms')
      row('CPU to accept and present, at that load', (2 * (daemon.cpu() - before)) / latencies.length, 'ms')
    }).finally(sandbox.stop)
  },
}

const named = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(parts)
const chosen = named.flatMap((name) => (name === 'flows' ? FORMATS.map((format) => `flows:${format}`) : name))
assert.ok(chosen.every((name) => Object.hasOwn(parts, name)), `the parts are flows, ${Object.keys(parts).join(', ')}`)
console.log(`${cpus().length} × ${cpus()[0].model}, Node ${process.version}, load ${loadavg()[0].toFixed(1)} before\n`)
header()
for (const name of chosen) await parts[name]()
