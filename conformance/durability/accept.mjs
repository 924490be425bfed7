// A crash during `accept` costs no credential, but for the window between the token response and its commit.
import assert from 'node:assert/strict'
import { COPIES, newOffer, newRequest, newWallet } from './sandbox.mjs'
import { CRASHES, sweep } from './steps.mjs'
import { Store } from './store.mjs'

const RESUME = ['resume', '--wait', '0']

/** Only a presentation shows that the credential's key was kept too. */
async function assertHoldsCredential(store) {
  const credentials = await store.checkedCredentials()
  assert.deepEqual(credentials.map((held) => held.unused_copies), [COPIES], 'the wallet does not hold the one credential')
  const request = await newRequest()
  await store.run(['present', '--yes', request.link])
  assert.ok((await request.result()).verified)
}

async function judge({ store, args, offer, hasSucceeded }) {
  const counts = await offer.counts()
  // The issuer hears of a credential only when it is stored.
  if (hasSucceeded || counts.notifications.length > 0) {
    await assertHoldsCredential(store)
    return 'stored'
  }
  if (counts.credential_requests > 0) {
    await store.run(RESUME)
    await assertHoldsCredential(store)
    assert.equal((await offer.counts()).token_requests, 1, 'the code was sent again')
    return 'resumed'
  }
  if (counts.token_requests === 0) {
    await store.run(args)
    await assertHoldsCredential(store)
    return 'accepted again'
  }
  await store.attempt(RESUME)
  if ((await store.checkedCredentials()).length === 0) return 'lost in the token window'
  await assertHoldsCredential(store)
  return 'resumed'
}

async function run(fault) {
  const files = (await newWallet()).files()
  const prepare = async () => {
    const offer = await newOffer()
    return { store: new Store(files), args: ['accept', '--yes', offer.link], offer }
  }
  return sweep(fault, prepare, judge)
}

export const cells = CRASHES.map((fault) => ({ name: `accept/${fault}`, run: () => run(fault) }))
