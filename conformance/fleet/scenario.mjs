// 1,000 presentations over 100 wallets and two daemons, through kills and database crashes.
// What happened is judged by what the verifier received.
import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { inParallel, VERIFIER, withRig } from './rig.mjs'

const WALLETS = 100
const EACH = 10
// More than EACH, since a crash can use up a copy that is never sent.
const COPIES = 20
const AT_ONCE = 16
const LIMIT = 25
const DEADLINE_MS = 600_000

let [passed, failed] = [0, 0]

async function check(name, work) {
  try {
    const remark = await work()
    console.log(`ok   fleet/${name}${remark ? ` (${remark})` : ''}`)
    passed += 1
  } catch (error) {
    console.log(`FAIL fleet/${name}: ${error.message.replace(/\s+/g, ' ').slice(0, 900)}`)
    failed += 1
  }
}

const range = (length) => Array.from({ length }, (_, index) => index)
const isPassing = ({ status }) => status === 0 || status === 503
const isRelease = ({ decision }) => decision === 'allow' || decision === 'approved'
const keyOf = ({ result }) => result.claims.person.cnf.jwk.x
const rule = (name, claim, more = '') => `[[present]]\nname = "${name}"\nverifier = "${VERIFIER}"\nclaims = ["${claim}"]\n${more}\n`

async function scenario(rig) {
  const offer = (name, more) => rig.control('offer', { batch: COPIES, claims: { given_name: name, family_name: name, birth_date: name }, ...more })
  const issuers = new Set([(await offer('')).issuer, (await offer('', { deferred: 2 })).issuer])
  await rig.setPolicy(
    rule('unattended', 'given_name') +
      rule('parked', 'family_name', 'ask = true') +
      rule('limited', 'birth_date', `rate_limit = "${LIMIT}/hour"`) +
      [...issuers].map((issuer) => `[[accept]]\nissuer = "${issuer}"\n`).join(''),
  )
  // Both start on an empty database, so they also race to make its schema and its header.
  const nodes = await Promise.all([rig.startNode(), rig.startNode()])

  async function newWallet(name, index, more) {
    const [one, other] = [nodes[index % 2], nodes[(index + 1) % 2]]
    await one.ok('PUT', name, {})
    const [{ token }, issued] = [await other.ok('POST', `${name}/tokens`, {}), await offer(name, more)]
    await one.ok('POST', `${name}/trust`, { certificates: rig.anchor })
    await other.ok('POST', `${name}/issuances`, { offer: issued.link, copies: COPIES }, token)
    return { name, token, offer: issued.id, attempts: [], heads: [] }
  }

  /** Calls a node, and after a fault the other one, as a load balancer would. */
  async function call(node, wallet, path, body) {
    for (let tries = 0; tries < 100; tries += 1) {
      const answer = await nodes[(node + tries) % 2].call('POST', `${wallet.name}/${path}`, body, wallet.token)
      if (!isPassing(answer)) return answer
      faults.calls += 1
      await sleep(100)
    }
    throw new Error('no node answers')
  }

  /** One request, in one of four ways. It is acknowledged if any call was answered with `presented`. */
  async function attempt(wallet, way, node) {
    const request = await rig.request(way < 2 ? 'given_name' : 'family_name')
    const start = (at) => call(at, wallet, 'presentations', { request: request.link })
    let answers = await Promise.all(way === 1 ? [start(0), start(1)] : [start(node)])
    if (answers[0].body.state === 'consent_required') {
      const approve = (at) => call(at, wallet, `presentations/${answers[0].body.id}/approve`, {})
      answers = await Promise.all(way === 3 ? [approve(0), approve(1)] : [approve(node + 1)])
    }
    const outcomes = answers.map(({ body }) => body.state ?? body.code)
    wallet.attempts.push({ request: request.id, outcomes, flow: answers.find(({ body }) => body.state === 'presented')?.body.id })
    return outcomes.includes('presented')
  }

  const wallets = await inParallel(range(WALLETS), 4, (index) => newWallet(`wallet-${index}`, index))
  const faults = { calls: 0, kills: 0, crashes: 0 }
  const kill = async (index) => {
    await nodes[index].stop('SIGKILL')
    await sleep(1000)
    nodes[index] = await rig.startNode()
    faults.kills += 1
  }
  const crash = async () => {
    await inParallel(wallets, 4, async (wallet) => wallet.heads.push((await nodes[0].ok('GET', `${wallet.name}/audit/verify`)).head))
    await rig.restartDatabase()
    faults.crashes += 1
  }
  const mishaps = { 150: () => kill(0), 350: crash, 550: () => kill(1), 750: crash }

  // A wallet's requests are neighbours in the queue, so they compete for its copies across both nodes.
  let [served, mishap] = [0, Promise.resolve()]
  await inParallel(range(WALLETS * EACH), AT_ONCE, async (index) => {
    const wallet = wallets[Math.floor(index / EACH)]
    for (let tries = 1; !(await attempt(wallet, index % 4, (index >> 2) % 2)); tries += 1) {
      assert.ok(tries < 5, `${wallet.name} cannot present: ${JSON.stringify(wallet.attempts.at(-1))}`)
    }
    served += 1
    if (mishaps[served]) mishap = mishap.then(mishaps[served])
  })
  await mishap

  await inParallel(wallets, 4, async (wallet, index) => {
    const get = (path) => nodes[index % 2].ok('GET', `${wallet.name}/${path}`, undefined, wallet.token)
    for (const made of wallet.attempts) made.result = await rig.control(`result/${made.request}`)
    wallet.verified = wallet.attempts.filter(({ result }) => result.verified)
    wallet.flows = (await get('presentations')).presentations
    wallet.credentials = (await get('credentials')).credentials
    wallet.audit = (await get('audit?limit=1000')).entries
    wallet.releases = wallet.audit.filter((entry) => entry.verifier && isRelease(entry))
    wallet.history = (await get('history?limit=1000')).history
  })
  const attempts = wallets.flatMap((wallet) => wallet.attempts)

  await check('served', () => {
    assert.equal(attempts.filter(({ flow, result }) => flow && result.verified).length, WALLETS * EACH)
    assert.ok(faults.kills === 2 && faults.crashes === 2 && faults.calls > 0, `the faults did not happen: ${JSON.stringify(faults)}`)
    const expected = ['presented', 'sending', 'replayed_request', 'outcome_unknown']
    assert.deepEqual(attempts.filter(({ outcomes }) => outcomes.some((outcome) => !expected.includes(outcome))), [])
    return `${WALLETS * EACH} presentations; ${faults.kills} kills, ${faults.crashes} database crashes, ${faults.calls} calls repeated, ${attempts.length - WALLETS * EACH} requests cut short`
  })
  await check('nothing acknowledged is lost', () => {
    for (const { name, attempts, flows, releases, history, verified } of wallets) {
      for (const { flow } of attempts.filter(({ flow }) => flow)) {
        assert.equal(flows.find(({ id }) => id === flow)?.state, 'presented', `${name}, flow ${flow}`)
        assert.equal(releases.filter((entry) => entry.flow === flow).length, 1, `${name}, the audit entries of ${flow}`)
      }
      assert.ok(releases.length >= verified.length, `${name} sent more than it logged`)
      assert.equal(history.filter(({ event }) => event === 'presented').length, releases.length)
    }
  })
  await check('nothing is sent twice', () => {
    assert.deepEqual(attempts.filter(({ result }) => result.responses > 1), [])
    for (const { releases, attempts } of wallets) assert.ok(new Set(releases.map(({ flow }) => flow)).size === releases.length && releases.length <= attempts.length)
    return `${wallets.flatMap(({ audit }) => audit).filter(({ decision }) => decision === 'replay').length} replays refused`
  })
  await check('no copy is used twice', () => {
    const verified = wallets.flatMap((wallet) => wallet.verified)
    assert.equal(new Set(verified.map(keyOf)).size, verified.length)
    for (const { credentials, releases } of wallets) assert.equal(credentials[0].unused_copies, COPIES - releases.length)
  })
  await check("no wallet sees another's data", async () => {
    await inParallel(wallets, 4, async ({ name, token, verified, credentials, releases }, index) => {
      const [other, node] = [wallets[(index + 1) % WALLETS], nodes[index % 2]]
      for (const { result } of verified) assert.equal(result.claims.person.given_name ?? result.claims.person.family_name, name)
      assert.deepEqual([...new Set(releases.map((entry) => entry.credentials[0].credential))], credentials.map(({ id }) => id))
      for (const path of ['audit', `credentials/${other.credentials[0].id}`, `presentations/${other.flows[0].id}`]) {
        assert.equal((await node.call('GET', `${other.name}/${path}`, undefined, token)).status, 403)
        if (path !== 'audit') assert.equal((await node.call('GET', `${name}/${path}`, undefined, token)).status, 404)
      }
    })
  })
  await check('a rate limit holds across nodes', async () => {
    const wallet = await newWallet('limited', 0)
    const requests = await inParallel(range(4 * LIMIT), 4, () => rig.request('birth_date'))
    const answers = await Promise.all(requests.map((request, index) => call(index, wallet, 'presentations', { request: request.link })))
    const count = (outcome) => answers.filter(({ body }) => (body.state ?? body.code) === outcome).length
    // What is beyond the limit falls to the rule that asks.
    assert.deepEqual([count('presented'), count('consent_required')], [LIMIT, 3 * LIMIT])
    const results = await inParallel(requests, 4, async ({ id }) => ({ result: await rig.control(`result/${id}`) }))
    const verified = results.filter(({ result }) => result.verified)
    assert.deepEqual([verified.length, new Set(verified.map(keyOf)).size], [LIMIT, COPIES], 'every copy serves before any serves again')
    return `${LIMIT} of ${4 * LIMIT} at once`
  })
  await check('a background job is taken once', async () => {
    const deferred = await inParallel(range(10), 10, (index) => newWallet(`deferred-${index}`, index, { deferred: 2 }))
    for (const { name, offer } of deferred) {
      const held = async () => (await nodes[0].ok('GET', `${name}/credentials`)).credentials.length
      for (let waits = 0; waits < 60 && (await held()) === 0; waits += 1) await sleep(500)
      const { credentials_issued: issued, token_requests: redeemed } = await rig.control(`offer/${offer}`)
      assert.deepEqual([await held(), issued, redeemed], [1, COPIES, 1])
    }
  })
  await check('the audit chains verify', async () => {
    await inParallel(wallets, 4, async ({ name, heads, audit }) => {
      for (const head of heads) assert.deepEqual(await nodes[1].ok('GET', `${name}/audit/verify?head=${head}`), { entries: audit.length, head: audit.at(-1).hash })
    })
    assert.equal((await rig.command('audit', 'verify', '--wallet', wallets[0].name)).head, wallets[0].audit.at(-1).hash)
    return `${(await rig.command('check')).log_entries} log entries in the store`
  })
}

try {
  await withRig(DEADLINE_MS, scenario)
} catch (error) {
  await check('scenario', () => Promise.reject(error))
}
console.log(`${passed} passed, ${failed} failed`)
process.exit(failed > 0 ? 1 : 0)
