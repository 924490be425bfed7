// Measures what a wallet, a credential and a presentation cost on PostgreSQL. Linux only; needs psql.
//   WALLET_BIN=target/release/holdfast node conformance/fleet/sizing.mjs [--policy] [--wallets N]
// Each flow is started and then approved, or with --policy answered by a rule with a rate limit.
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { inParallel, run, VERIFIER, withRig } from './rig.mjs'

const { values: options } = parseArgs({ options: { policy: { type: 'boolean', default: false }, wallets: { type: 'string', default: '1000' } } })
const [WALLETS, byPolicy] = [Number(options.wallets), options.policy]
const AT_ONCE = 8
const TICK_MS = 1000 / Number((await run('getconf', ['CLK_TCK'])).stdout)
// See docs/storage.md for the keys. Of the rows that a presentation adds, only its flow is large.
const IS_LOG = "substr(key, 1, 1) = 'w' AND substr(key, 18, 1) = '\\x04'"
const ROWS = { all: 'true', logs: IS_LOG, small: `NOT (${IS_LOG}) AND length(value) < 600` }

/** The CPU time of a process and of its children that have ended, in milliseconds. */
async function cpu(pid) {
  const fields = (await readFile(`/proc/${pid}/stat`, 'utf8')).split(') ').at(-1).split(' ')
  return fields.slice(11, 15).reduce((sum, ticks) => sum + Number(ticks), 0) * TICK_MS
}

await withRig(3_600_000, async (rig) => {
  const sql = async (...statements) => Number((await run('psql', [rig.database, '-qAtX', ...statements.flatMap((one) => ['-c', one])])).stdout)
  const postmaster = parseInt(await readFile(join(rig.databaseFolder, 'postmaster.pid'), 'utf8'))
  const packed = (rows) =>
    sql('CREATE TEMP TABLE copy (LIKE holdfast_rows INCLUDING ALL)', `INSERT INTO copy SELECT * FROM holdfast_rows WHERE ${rows}`, "SELECT pg_total_relation_size('copy')")
  const sizes = async () => ({ bytes: await packed(ROWS.all), 'of them logs': await packed(ROWS.logs), 'of them small rows': await packed(ROWS.small) })
  const counters = async () => ({
    transactions: await sql('SELECT xact_commit FROM pg_stat_database WHERE datname = current_database()'),
    'of them writes': await sql('SELECT pg_snapshot_xmax(pg_current_snapshot())'),
    'WAL bytes': await sql("SELECT pg_current_wal_lsn() - '0/0'"),
    'database CPU ms': await cpu(postmaster),
  })

  /** Each step has a daemon of its own, since PostgreSQL accounts for a connection when it ends. */
  async function measure(prepare, act) {
    const prepared = await inParallel(Array.from({ length: WALLETS }), AT_ONCE, prepare)
    const before = { ...(await sizes()), ...(await counters()) }
    const node = await rig.startNode({ byPolicy })
    before['daemon CPU ms'] = await cpu(node.pid)
    await inParallel(prepared, AT_ONCE, (input, index) => act(node, `wallet-${index}`, input))
    const daemon = await cpu(node.pid)
    await node.stop('SIGTERM')
    await sleep(1000)
    const after = { ...(await counters()), ...(await sizes()), 'daemon CPU ms': daemon }
    return Object.fromEntries(Object.keys(before).map((name) => [name, Number(((after[name] - before[name]) / WALLETS).toFixed(1))]))
  }

  const expecting = (state, path, member, step) => async (node, name, { link }) => {
    let flow = await node.ok('POST', `${name}/${path}`, { [member]: link })
    if (!byPolicy) flow = await node.ok('POST', `${name}/${path}/${flow.id}/${step}`, {})
    if (flow.state !== state) throw new Error(`${path} ended as ${flow.state}`)
  }
  const offer = (batch) => () => rig.control('offer', { batch })
  const accepting = async (batch) => `[[accept]]\nissuer = "${(await offer(batch)()).issuer}"\n`
  const presenting = `[[present]]\nname = "age"\nverifier = "${VERIFIER}"\nclaims = ["age_over_18"]\nrate_limit = "100/hour"\n`
  await rig.setPolicy(presenting + (await accepting(1)) + (await accepting(10)))
  await (await rig.startNode({ byPolicy })).stop('SIGTERM')

  const create = async (node, name) => {
    await node.ok('PUT', name, {})
    await node.ok('POST', `${name}/trust`, { certificates: rig.anchor })
    await node.ok('POST', `${name}/tokens`, {})
  }
  const present = () => measure(() => rig.request('age_over_18'), expecting('presented', 'presentations', 'request', 'approve'))
  const table = {
    'wallet, anchor and token': await measure(() => {}, create),
    'credential, 1 copy': await measure(offer(1), expecting('issued', 'issuances', 'offer', 'accept')),
    'credential, 10 copies': await measure(offer(10), expecting('issued', 'issuances', 'offer', 'accept')),
    'first presentation': await present(),
    'next presentation': await present(),
  }
  console.table(table)
  console.log(`The table, not yet vacuumed, is ${((await sql("SELECT pg_total_relation_size('holdfast_rows')")) / (await packed(ROWS.all))).toFixed(2)} times its packed size.`)
})
