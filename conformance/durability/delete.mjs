// After a crash during `delete` and one more command, the credential is there, or nothing of it is in any file.
import assert from 'node:assert/strict'
import { newWallet } from './sandbox.mjs'
import { assertErased, sealedPieces } from './sealed.mjs'
import { CRASHES, sweep } from './steps.mjs'
import { Store } from './store.mjs'

async function run(fault) {
  const wallet = await newWallet(2)
  const ids = (await wallet.checkedCredentials()).map(({ id }) => id)
  const [deleted, kept] = ids
  const files = wallet.files()
  const pieces = await sealedPieces(files, deleted)

  function judgeAfter(store, listed, hasSucceeded) {
    const held = listed.credentials.map(({ id }) => id)
    const isGone = hasSucceeded || !held.includes(deleted)
    assert.deepEqual(held, isGone ? [kept] : ids)
    if (isGone) assertErased(store, pieces)
    return isGone ? 'erased' : 'still there'
  }

  async function judge({ store, hasSucceeded }) {
    if (hasSucceeded) assertErased(store, pieces)
    // A command that closes the store empties its log anyway. A daemon shows that opening it finishes the purge.
    const served = new Store(store.files())
    await served.withDaemon(async (call) => judgeAfter(served, (await call('GET', 'credentials')).output, hasSucceeded))
    const outcome = judgeAfter(store, await store.run(['list']), hasSucceeded)
    if (outcome === 'erased') assertErased(store.afterPowerCut(), pieces)
    await store.run(['check'])
    return outcome
  }

  return sweep(fault, () => ({ store: new Store(files), args: ['delete', '--yes', deleted] }), judge)
}

export const cells = CRASHES.map((fault) => ({ name: `delete/${fault}`, run: () => run(fault) }))
