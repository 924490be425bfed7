// Runs Holdfast and its peers on the same work, and prints a Markdown table with the ratios.
import assert from 'node:assert/strict'
import { execFileSync, fork } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { cpus, loadavg } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'
import { dcqlQuery } from '../conformance/credo/lib/catalog.mjs'
import { startPeer } from '../conformance/credo/lib/control.mjs'
import { median } from '../conformance/credo/lib/median.mjs'
import { walletBin } from '../conformance/lib/wallet.mjs'
import { newHome, post, startServer, withDaemon } from './daemon.mjs'
import { floorMs } from './floor.mjs'
import { people } from './people.mjs'
import { verificationTimes } from './verification.mjs'

const CREDO = new URL('../conformance/credo/', import.meta.url)
const WORKER = fileURLToPath(new URL('lib/bench-worker.mjs', CREDO))
const FORMAT = 'dc+sd-jwt'
const WARM_UP = 20
const ROUNDS = 200
const AT_ONCE = 64

const times = (count) => Array.from({ length: count }, (_, index) => index)
const figure = (value) => (value >= 100 ? value.toFixed(0) : value.toPrecision(value >= 1 ? 3 : 2))

function row(work, ours, unit, { name, value } = {}, floor) {
  const beside = name ? [`${figure(value)} ${unit} (${name})`, `${figure(value / ours)}×`] : ['', '']
  console.log(`| ${[work, `${figure(ours)} ${unit}`, ...beside, floor ? `${figure(floor)} ms` : ''].join(' | ')} |`)
}

async function wallMs(action) {
  const start = performance.now()
  await action()
  return performance.now() - start
}

/** The median of `runs` results, after one that is thrown away. */
async function warmMedian(runs, measure) {
  const samples = []
  for (let run = 0; run <= runs; run++) samples.push(await measure())
  return median(samples.slice(1))
}

/** Credo's holder in a new process. Each of its messages has the ms since the fork in `at`. */
async function credo(peer, job, worker = WORKER) {
  const description = JSON.stringify({ peerUrl: peer.url, anchor: await peer.anchor(), ...job })
  const [start, messages] = [performance.now(), []]
  const child = fork(worker, [description])
  child.on('message', (message) => messages.push({ ...message, at: performance.now() - start }))
  assert.equal((await once(child, 'close'))[0], 0, "Credo's holder failed")
  return messages
}

/** Credo's holder as one file, which starts faster than from `node_modules`. */
async function bundledWorker() {
  const outfile = fileURLToPath(new URL('node_modules/.bench/worker.mjs', CREDO))
  const banner = { js: "import { createRequire as requireFrom } from 'node:module'; const require = requireFrom(import.meta.url);" }
  await build({ entryPoints: [WORKER], outfile, banner, bundle: true, platform: 'node', format: 'esm', logLevel: 'error' })
  return outfile
}

const parts = {
  // A wallet per round, so that each presentation has one credential to choose from, as Credo's has.
  async flows(peer) {
    for (const format of [FORMAT, 'mso_mdoc', 'jwt_vc_json', 'ldp_vc']) {
      const [theirs] = await credo(peer, { job: 'flows', format })
      await withDaemon(async (daemon) => {
        const [anchor, wallets] = [await peer.anchor(), []]
        for (const index of times(WARM_UP + ROUNDS)) wallets.push(await daemon.wallet(`w${index}`, anchor))
        let before
        for (const [index, wallet] of wallets.entries()) {
          if (index === WARM_UP) before = daemon.cpu()
          await wallet.accept((await peer.offer({ format })).offer)
          const { request, id } = await peer.request({ format })
          await wallet.present(request)
          assert.ok((await peer.result(id)).verified)
        }
        const cpu = { name: 'Credo', value: theirs.accept.cpu + theirs.present.cpu }
        row(`CPU to accept and present \`${format}\``, (daemon.cpu() - before) / ROUNDS, 'ms', cpu, floorMs(format))
        row(`Resident memory after those ${2 * wallets.length} flows`, daemon.residentMb(), 'MB', { name: 'Credo', value: theirs.rss })
      })
    }
  },

  async cold(peer) {
    const offer = async () => (await peer.offer({ format: FORMAT })).offer
    const ours = await warmMedian(15, async () => {
      const [home, link] = [newHome(), await offer()]
      writeFileSync(join(home.folder, 'anchor.pem'), await peer.anchor())
      execFileSync(walletBin(), [...home.flags, 'trust', 'add', join(home.folder, 'anchor.pem')])
      return wallMs(() => execFileSync(walletBin(), [...home.flags, 'accept', '--yes', link])).finally(home.remove)
    })
    const worker = await bundledWorker()
    const theirs = await warmMedian(5, async () => (await credo(peer, { job: 'cold', offer: await offer() }, worker))[0].at)
    row('Cold start to a stored credential', ours, 'ms', { name: 'Credo, bundled', value: theirs })
  },

  async definition(peer) {
    const options = { format: FORMAT, responseMode: 'direct_post.jwt', query: 'pe', version: 'draft24' }
    const [theirs] = await credo(peer, { job: 'definition', format: FORMAT, options, size: 1000 })
    await withDaemon(async (daemon) => {
      const wallet = await daemon.wallet('w', await peer.anchor())
      for (let held = 0; held < 1000; held++) await wallet.accept((await peer.offer({ format: FORMAT })).offer)
      const ours = await warmMedian(30, async () => {
        const { request } = await peer.request(options)
        return wallMs(async () => assert.ok((await wallet.call('presentations', { request })).consent.satisfied))
      })
      row('A presentation definition over 1,000 matching credentials', ours, 'ms', { name: 'Credo', value: theirs.wall })
    })
  },

  async dcql() {
    const { DcqlQuery } = createRequire(CREDO)('dcql')
    const query = dcqlQuery(FORMAT)
    for (const count of [1000, 10_000]) {
      const all = people(count)
      const described = all.map((person) => person.described)
      const valid = () => DcqlQuery.query(DcqlQuery.parse(query), described).credential_matches.person.valid_credentials
      const theirs = await warmMedian(5, () => wallMs(() => assert.equal(valid().length, count / 10)))
      await withDaemon(async (daemon) => {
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

  // Credo's issuer could not keep up, so the peer here is the sandbox.
  async concurrent() {
    const sandbox = await startServer(['sandbox', '--json'])
    const link = async (kind, spec) => (await post(`${sandbox.url}/control/${kind}`, spec)).link
    const query = { credentials: [{ ...dcqlQuery(FORMAT).credentials[0], meta: { vct_values: ['urn:holdfast:sandbox:person'] } }] }
    await withDaemon(async (daemon) => {
      const [users, latencies] = [[], []]
      for (const index of times(AT_ONCE)) {
        const rounds = times(25).map(async () => [await link('offer', { status: false, notifications: false }), await link('request', { query })])
        users.push({ wallet: await daemon.wallet(`w${index}`, sandbox.anchor), rounds: await Promise.all(rounds) })
      }
      const before = daemon.cpu()
      const total = await wallMs(() => Promise.all(users.map(async ({ wallet, rounds }) => {
        for (const [offer, request] of rounds) latencies.push(await wallMs(() => wallet.accept(offer)), await wallMs(() => wallet.present(request)))
      })))
      row(`Throughput at ${AT_ONCE} flows at once`, (1000 * latencies.length) / total, 'flows/s')
      row('The 99th percentile of those flows', latencies.sort((a, b) => a - b)[Math.floor(0.99 * latencies.length)], 'ms')
      row('CPU to accept and present, at that load', (2 * (daemon.cpu() - before)) / latencies.length, 'ms')
    }).finally(sandbox.stop)
  },
}

const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(parts)
assert.ok(chosen.every((name) => Object.hasOwn(parts, name)), `the parts are ${Object.keys(parts).join(', ')}`)
console.log(`${cpus().length} × ${cpus()[0].model}, Node ${process.version}, load ${loadavg()[0].toFixed(1)} before\n`)
console.log('| Work | Holdfast | Compared with | Ratio | Cryptographic floor |\n| --- | --- | --- | --- | --- |')
const peer = await startPeer()
try {
  for (const name of chosen) await parts[name](peer)
} finally {
  peer.stop()
}
