// A fault while a store of format 1 is migrated leaves the old store or the new one, whole.
import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { MARKER_FILE, assertNoLeftovers, formatOf } from './layout.mjs'
import { FAULTS, RELEASE_FAULTS, sweep } from './steps.mjs'
import { Store } from './store.mjs'

const FIXTURE = readFileSync(new URL('../../fixtures/format-1/holdfast.db', import.meta.url))
const FIXTURE_REPORT = { wallets: 1, records: 31, log_entries: 9, jobs: 13 }
const UNLOCK = { passphrase: 'format one' }
const CHECK = ['check', '--offline']
const LIST = ['list', '--offline']

const ofOneFile = (bytes) => new Store(new Map([[MARKER_FILE, bytes]]))
const prepare = () => ({ store: ofOneFile(FIXTURE), args: CHECK, options: UNLOCK })

/** Makes `judge` run once for all stores with the same bytes. Argon2 would otherwise dominate the suite. */
function onceForSameFiles(judge) {
  const verdicts = new Map()
  return (store) => {
    const hash = createHash('sha256')
    for (const [name, bytes] of store.files()) hash.update(`${name} ${bytes.length} `).update(bytes)
    const digest = hash.digest('hex')
    return verdicts.get(digest) ?? verdicts.set(digest, judge(store)).get(digest)
  }
}

let undisturbed
const assertUnlocksWhole = onceForSameFiles(async (store) => {
  undisturbed ??= prepare().store.run(LIST, UNLOCK)
  const expected = await undisturbed
  assert.ok(expected.credentials.length > 0, 'the fixture has no credentials')
  assert.deepEqual(await store.run(CHECK, UNLOCK), FIXTURE_REPORT)
  assert.deepEqual(await store.run(LIST, UNLOCK), expected)
  assertNoLeftovers(store.files())
})

const assertOpensWhole = onceForSameFiles(async (store) => {
  // A key is refused without Argon2, and after the migration. Most stores then have the same bytes.
  const { error } = await store.attempt(CHECK)
  assert.equal(error?.code, 'wrong_secret', `${error?.code}: ${error?.message}`)
  await assertUnlocksWhole(store)
})

async function judge({ store, hasSucceeded }) {
  const files = store.files()
  const format = formatOf(files)
  assert.ok(format === 2 || !hasSucceeded, 'a finished migration is undone')
  // redb writes to its file when it opens it, so the bytes may differ. The file alone must still hold everything.
  if (format === 1) await assertOpensWhole(ofOneFile(files.get(MARKER_FILE)))
  await assertOpensWhole(store)
  return `in format ${format}`
}

const judgeByRelease = onceForSameFiles(async (store) => {
  const files = store.files()
  const isOld = formatOf(files) === 1
  // `list` would make a store where it finds none. `check` reads all of one.
  const { output, error } = await store.attempt(isOld ? CHECK : LIST, { ...UNLOCK, binary: process.env.RELEASED_BIN })
  if (isOld) {
    assert.deepEqual(output, FIXTURE_REPORT)
  } else {
    assert.equal(error?.code, 'store_too_new')
    assert.deepEqual(store.files().get(MARKER_FILE), files.get(MARKER_FILE))
  }
  await assertOpensWhole(store)
  return isOld ? 'opened' : 'refused'
})

export const cells = [
  ...Object.keys(FAULTS).map((fault) => ({ name: `migration/${fault}`, run: () => sweep(fault, prepare, judge) })),
  ...RELEASE_FAULTS.map((fault) => ({ name: `migration/released/${fault}`, needsRelease: true, run: () => sweep(fault, prepare, ({ store }) => judgeByRelease(store)) })),
]
