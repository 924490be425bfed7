// What single commands cost, each in a process of its own.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { walletBin } from '../conformance/lib/wallet.mjs'
import { bundledWorker, credo } from './credo.mjs'
import { newHome } from './daemon.mjs'
import { withPeer } from './peer.mjs'
import { people } from './people.mjs'
import { alternateWarm, setting, wallMs, warmMedian } from './sampling.mjs'
import { pairedRow, row } from './table.mjs'
import { commandTimes } from './usage.mjs'

const RUNS = setting('BENCH_RUNS', 15)
const SMALL_WALLET = 10
const OTHER_WALLETS = [100, 10_000]
const IMPORT_BATCH = 500

const run = (home, args, input) => JSON.parse(execFileSync(walletBin(), [...home.flags, ...args], { input, maxBuffer: Infinity }))
const timed = (home, args) => commandTimes(walletBin(), [...home.flags, ...args])
const newOffer = async (peer) => (await peer.offer({ format: 'dc+sd-jwt' })).offer

/** Has `measure` run `accept` in a new store that holds only the peer's anchor. */
async function firstAccept(peer, measure) {
  const home = newHome(peer.network)
  try {
    run(home, ['trust', 'add', home.file('anchor.pem', await peer.anchor()), '--for', 'issuer'])
    return await measure(home, ['accept', '--yes', await newOffer(peer)])
  } finally {
    home.remove()
  }
}

export async function cold(peer) {
  const ours = await warmMedian(RUNS, () => firstAccept(peer, (home, args) => wallMs(() => run(home, args))))
  const worker = await bundledWorker()
  const theirs = await warmMedian(Math.min(RUNS, 5), async () => (await credo(peer, { job: 'cold', offer: await newOffer(peer) }, worker))[0].at)
  row('Cold start to a stored credential', ours, 'ms', { name: 'Credo, bundled', value: theirs })
}

export async function https(peer) {
  const cpuWith = (issuer) => async () => (await firstAccept(issuer, timed)).cpu
  const [plain, secure] = await withPeer((plainPeer) => alternateWarm(RUNS, [cpuWith(plainPeer), cpuWith(peer)]), { isPlainHttp: true })
  pairedRow('CPU of one `accept` command over plain HTTP', plain, 'ms', { name: 'over HTTPS', values: secure })
}

function fill(home, wallet, count) {
  const tokens = people(count).map((person) => person.token)
  for (let start = 0; start < count; start += IMPORT_BATCH) {
    run(home, ['--wallet', wallet, 'import', '-'], tokens.slice(start, start + IMPORT_BATCH).join('\n'))
  }
}

/** Lists the small wallet and deletes one credential, which is then replaced. */
function listAndDelete(home) {
  const { credentials } = run(home, ['list'])
  assert.equal(credentials.length, SMALL_WALLET)
  const list = timed(home, ['list'])
  const deletion = timed(home, ['delete', '--yes', credentials[0].id])
  fill(home, 'default', 1)
  return { list, deletion }
}

export async function store() {
  const homes = OTHER_WALLETS.map(() => newHome(['--offline']))
  try {
    for (const [index, home] of homes.entries()) {
      fill(home, 'default', SMALL_WALLET)
      fill(home, 'other', OTHER_WALLETS[index])
    }
    const [besideFew, besideMany] = await alternateWarm(RUNS, homes.map((home) => () => listAndDelete(home)))
    const [few, many] = OTHER_WALLETS.map((count) => count.toLocaleString('en'))
    for (const [command, work] of [['list', `open a wallet of ${SMALL_WALLET}`], ['deletion', 'delete one of its credentials']]) {
      for (const [clock, title] of [['cpu', 'CPU'], ['wall', 'Wall time']]) {
        const all = (runs) => runs.map((sample) => sample[command][clock])
        pairedRow(`${title} to ${work}, beside another of ${few}`, all(besideFew), 'ms', { name: `beside ${many}`, values: all(besideMany) })
      }
    }
  } finally {
    for (const home of homes) home.remove()
  }
}
