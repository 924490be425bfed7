// Several processes on one store at once.
import assert from 'node:assert/strict'
import { looseCredentials, newOffer, newWallet, pauseSandbox } from './sandbox.mjs'
import { scratchFile } from './scratch.mjs'
import { assertErased, sealedPieces } from './sealed.mjs'
import { atEachStep } from './steps.mjs'
import { Store } from './store.mjs'

const WRITES_EACH = 4
const RACES = 4
/** The issuer is silent for this long, so that both processes have started before either hears from it. */
const ISSUER_DELAY_MS = 400

const idsOf = ({ credentials }) => credentials.map(({ id }) => id).sort()

async function inTurn(items, work) {
  const results = []
  for (const item of items) results.push(await work(item))
  return results
}

/** Like `Promise.all`, but leaves nothing running after a failure. */
async function together(work) {
  await Promise.allSettled(work)
  return Promise.all(work)
}

async function besideDaemon() {
  const loose = await looseCredentials(3 * WRITES_EACH)
  const store = await newWallet(WRITES_EACH + 1)
  const [kept, ...deleted] = idsOf(await store.run(['list']))
  const pieces = await inTurn(deleted, (id) => sealedPieces(store.files(), id))
  const backups = []

  return store.withDaemon(async (call) => {
    const importByCommand = async (credential) => idsOf(await store.run(['import', credential]))
    const importByDaemon = async (credential) => {
      const { output, error } = await call('POST', 'credentials', { credentials: [credential] })
      assert.ok(!error, `the daemon's import failed: ${error?.message}`)
      return idsOf(output)
    }
    const deleteByCommand = async (index) => {
      await store.run(['delete', '--yes', deleted[index]])
      assertErased(store, pieces[index])
      return []
    }
    let isWriting = true
    const writing = together([
      ...[importByCommand, importByCommand, importByDaemon].map((importOne) => inTurn(loose.splice(0, WRITES_EACH), importOne)),
      inTurn(deleted.keys(), deleteByCommand),
    ]).finally(() => (isWriting = false))

    let reads = 0
    const readers = [
      async () => assert.ok(idsOf(await store.run(['list'])).includes(kept)),
      async () => backups.push((await store.run(['backup', scratchFile('')])).file),
      () => store.run(['check']),
    ]
    const reading = readers.map(async (read) => {
      for (; isWriting; reads++) await read()
    })
    const [imported] = await together([writing, ...reading])

    const expected = [kept, ...imported.flat(2)].sort()
    assert.equal(expected.length, 3 * WRITES_EACH + 1)
    assert.deepEqual(idsOf((await call('GET', 'credentials')).output), expected)
    assert.deepEqual(idsOf({ credentials: await store.checkedCredentials() }), expected)
    for (const backup of backups) {
      const restored = new Store()
      await restored.run(['restore', backup])
      assert.ok(idsOf({ credentials: await restored.checkedCredentials() }).includes(kept))
    }
    return `${4 * WRITES_EACH} writes, ${reads} reads`
  })
}

/** The credential is deferred, so that the flow is still under way however late the second process starts. */
async function oneOffer(isReadBefore) {
  const files = (await newWallet()).files()
  const races = Array.from({ length: RACES }, (_, index) => ({ label: `race ${index + 1}` }))
  return atEachStep(races, async () => {
    const store = new Store(files)
    const offer = await newOffer({ deferred: 3600 })
    if (isReadBefore) await store.withDaemon(async (call) => assert.ifError((await call('POST', 'issuances', { offer: offer.link })).error))
    const accept = () => store.attempt(['accept', '--yes', '--wait', '0', offer.link])
    const [, ...results] = await together([pauseSandbox(ISSUER_DELAY_MS), accept(), accept()])
    const ends = results.map(({ output, error }) => error?.peer?.error ?? error?.code ?? output.state).sort().join(' and ')
    const counts = await offer.counts()
    assert.ok(counts.token_requests === 1, `the code was sent ${counts.token_requests} times, and the commands ended with ${ends}`)
    assert.equal(counts.credential_requests, 1)
    await store.run(['check'])
    return `ended with ${ends}`
  })
}

export const cells = [
  { name: 'sharing/beside-a-daemon', run: besideDaemon },
  { name: 'sharing/one-offer/awaiting-consent', run: () => oneOffer(true) },
  { name: 'sharing/one-offer/new', run: () => oneOffer(false) },
]
