// What the files of a store's folder show without its secret.
import assert from 'node:assert/strict'

export const MARKER_FILE = 'holdfast.db'
const OWN_FILES = [MARKER_FILE, 'holdfast.lock', 'holdfast.sqlite', 'holdfast.sqlite-wal', 'holdfast.sqlite-shm']
const MAX_MARKER_BYTES = 512
const REDB_MAGIC = Buffer.from('redb\x1a\n\xa9\r\n', 'latin1')

/** Undefined for a folder without a marker. */
export const formatOf = (files) => files.get(MARKER_FILE)?.readUInt32BE('HOLDFAST'.length)

export function assertNoLeftovers(files) {
  for (const [name, bytes] of files) {
    assert.ok(OWN_FILES.includes(name), `${name} is left over`)
    assert.ok(!bytes.includes(REDB_MAGIC), `${name} has a redb database`)
  }
  assert.ok(files.get(MARKER_FILE).length <= MAX_MARKER_BYTES, `${MARKER_FILE} is more than a marker`)
}
