// A fault while a store is made leaves a folder in which the next command makes it, or finds it.
import assert from 'node:assert/strict'
import { MARKER_FILE, assertNoLeftovers, formatOf } from './layout.mjs'
import { FAULTS, RELEASE_FAULTS, sweep } from './steps.mjs'
import { Store } from './store.mjs'

const prepare = () => ({ store: new Store(), args: ['list'] })

async function judge({ store, hasSucceeded }) {
  const hasMarker = store.files().has(MARKER_FILE)
  // Unlike `list`, this makes nothing that is missing.
  if (hasSucceeded) assert.equal((await store.run(['check'])).wallets, 1)
  assert.deepEqual((await store.run(['list'])).credentials, [])
  assert.equal((await store.run(['check'])).wallets, 1)
  assertNoLeftovers(store.files())
  return hasMarker ? 'with a marker' : 'without a marker'
}

/** Until the marker is in place there is no store, and the release may make its own. */
async function judgeByRelease(trial) {
  const hasMarker = trial.store.files().has(MARKER_FILE)
  const { error } = await trial.store.attempt(['list'], { binary: process.env.RELEASED_BIN })
  assert.equal(error?.code, hasMarker ? 'store_too_new' : undefined)
  assert.equal(formatOf(trial.store.files()), hasMarker ? 2 : 1)
  await judge(trial)
  return hasMarker ? 'refused' : 'made anew'
}

export const cells = [
  ...Object.keys(FAULTS).map((fault) => ({ name: `creation/${fault}`, run: () => sweep(fault, prepare, judge) })),
  ...RELEASE_FAULTS.map((fault) => ({ name: `creation/released/${fault}`, needsRelease: true, run: () => sweep(fault, prepare, judgeByRelease) })),
]
