// What it costs to accept and present a credential: Holdfast, Credo's holder and an earlier release, in turns.
import assert from 'node:assert/strict'
import { median } from '../conformance/credo/lib/median.mjs'
import { credo } from './credo.mjs'
import { withDaemon } from './daemon.mjs'
import { floorMs } from './floor.mjs'
import { withPeer } from './peer.mjs'
import { alternate, setting, times } from './sampling.mjs'
import { pairedRow, row } from './table.mjs'

export const FORMATS = ['dc+sd-jwt', 'mso_mdoc', 'jwt_vc_json', 'ldp_vc']

const RUNS = setting('BENCH_RUNS', 5)
const WARM_UP = setting('BENCH_WARM_UP', 20)
const ROUNDS = setting('BENCH_ROUNDS', 40)

async function round(peer, format, wallet) {
  await wallet.accept((await peer.offer({ format })).offer)
  const { request, id } = await peer.request({ format })
  await wallet.present(request)
  assert.ok((await peer.result(id)).verified)
}

// A wallet per round, so that each presentation has one credential to choose from, as Credo's has.
function holdfastRun(peer, format, binary) {
  return withDaemon({ network: peer.network, binary }, async (daemon) => {
    const anchor = await peer.anchor()
    const wallets = []
    for (const index of times(WARM_UP + ROUNDS)) wallets.push(await daemon.wallet(`w${index}`, anchor))
    for (const wallet of wallets.slice(0, WARM_UP)) await round(peer, format, wallet)

    const before = { cpu: daemon.cpu(), written: daemon.writtenKb(), switches: daemon.contextSwitches() }
    let switches
    for (const wallet of wallets.slice(WARM_UP)) {
      await round(peer, format, wallet)
      switches = daemon.contextSwitches()
    }
    return {
      cpu: (daemon.cpu() - before.cpu) / ROUNDS,
      written: (daemon.writtenKb() - before.written) / ROUNDS,
      switches: (switches - before.switches) / ROUNDS,
      memory: daemon.residentMb(),
    }
  })
}

async function credoRun(peer, format) {
  const [{ accept, present, rss }] = await credo(peer, { job: 'flows', format, warmUp: WARM_UP, rounds: ROUNDS })
  return { cpu: accept.cpu + present.cpu, memory: rss }
}

export async function flows(format) {
  const [ours, theirs, released] = await withPeer((peer) => {
    const holders = [() => holdfastRun(peer, format), () => credoRun(peer, format)]
    if (process.env.RELEASED_BIN) holders.push(() => holdfastRun(peer, format, process.env.RELEASED_BIN))
    return alternate(RUNS, holders)
  })
  const all = (runs, key) => runs.map((run) => run[key])
  const besideReleased = (key) => released && { name: 'released', value: median(all(released, key)) }

  pairedRow(`CPU to accept and present \`${format}\``, all(ours, 'cpu'), 'ms', { name: 'Credo', values: all(theirs, 'cpu') }, floorMs(format))
  if (released) pairedRow('The same, beside the released binary', all(ours, 'cpu'), 'ms', { name: 'released', values: all(released, 'cpu') })
  pairedRow(`Resident memory after ${WARM_UP + ROUNDS} such rounds`, all(ours, 'memory'), 'MB', { name: 'Credo', values: all(theirs, 'memory') })
  row('Written to disk by one round', median(all(ours, 'written')), 'kB', besideReleased('written'))
  row('Context switches in one round', median(all(ours, 'switches')), '', besideReleased('switches'))
}
