// A sync that fails during an import is reported, unless the credential is on the disk regardless. The store takes the next write.
import assert from 'node:assert/strict'
import { looseCredentials, newWallet } from './sandbox.mjs'
import { atEachStep, stepsOf } from './steps.mjs'
import { Store } from './store.mjs'

/** Each gives `use` a function that imports a credential. `fault` holds for the first process. */
const WAYS = {
  command(store, fault, use) {
    const faults = [fault]
    return use((credential) => store.attempt(['import', credential], { fault: faults.shift() }))
  },
  /** It answers with the store still open, so no closing checkpoint makes up for a lost sync. */
  daemon: (store, fault, use) => store.withDaemon((call) => use((credential) => call('POST', 'credentials', { credentials: [credential] })), { fault }),
}

async function assertOnDisk(store, imported, what) {
  const held = await store.afterPowerCut().checkedCredentials()
  assert.ok(held.some(({ id }) => id === imported.credentials[0].id), `${what} succeeded, and a power cut loses it`)
}

async function run(withImporter) {
  const [first, second] = await looseCredentials(2)
  const files = (await newWallet()).files()
  const rehearsal = new Store(files)
  await withImporter(rehearsal, undefined, (importOne) => importOne(first))
  const syncs = stepsOf(rehearsal.calls()).filter(({ call }) => call === 'sync')

  return atEachStep(syncs, async (step) => {
    const store = new Store(files)
    const outcome = await withImporter(store, `error ${step.at}`, async (importOne) => {
      const { output, error } = await importOne(first)
      assert.ok(store.calls().some(({ call, hasFailed }) => call === 'sync' && hasFailed), 'no sync has failed')
      if (error) assert.equal(error.code, 'store_failed')
      else await assertOnDisk(store, output, 'the error was not reported: the import')
      const next = await importOne(second)
      assert.ok(!next.error, `the next import failed: ${next.error?.message}`)
      await assertOnDisk(store, next.output, 'the next import')
      return error ? 'reported' : 'on disk regardless'
    })
    await store.run(['check'])
    return outcome
  })
}

export const cells = Object.entries(WAYS).map(([name, way]) => ({ name: `io-error/${name}`, run: () => run(way) }))
