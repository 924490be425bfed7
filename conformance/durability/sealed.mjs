// Finding the sealed bytes of a credential in a store's files.
import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { scratchFile } from './scratch.mjs'
import { Store } from './store.mjs'

const PIECE_BYTES = 24
const PRINT_ROWS = `
import sqlite3, sys
for row in sqlite3.connect(sys.argv[1]).execute("SELECT hex(key), hex(padded) FROM rows JOIN own_pages ON own_pages.id = rows.value"):
    print(*row)`

/** The records of a store that is closed, as another build of SQLite reads them. */
async function readRecords(files) {
  const { stdout } = await promisify(execFile)('python3', ['-c', PRINT_ROWS, scratchFile(files.get('holdfast.sqlite'))], { maxBuffer: Infinity })
  return new Map(stdout.trim().split('\n').map((line) => line.split(' ')))
}

/** A value is padded with zeros and split over pages, so it is looked for in short pieces. */
function piecesOf(value) {
  const starts = Array.from({ length: Math.floor(value.length / PIECE_BYTES) }, (_, index) => index * PIECE_BYTES)
  return starts.map((start) => value.subarray(start, start + PIECE_BYTES)).filter((piece) => !piece.includes(0))
}

/** Pieces of every record that goes when the credential is deleted: its own, and those of its copies with their keys. */
export async function sealedPieces(files, id) {
  const store = new Store(files)
  const { credential } = await store.run(['export', id])
  await store.run(['delete', '--yes', id])
  const remaining = await readRecords(store.files())
  const removed = [...(await readRecords(files))].filter(([key]) => !remaining.has(key))
  const pieces = removed.flatMap(([, value]) => piecesOf(Buffer.from(value, 'hex')))
  const found = pieces.filter((piece) => files.get('holdfast.sqlite').includes(piece))
  assert.ok(found.length * PIECE_BYTES > credential.length, 'the credential is not found even before it is deleted')
  return pieces
}

export function assertErased(store, pieces) {
  for (const [name, bytes] of store.files()) {
    assert.ok(!pieces.some((piece) => bytes.includes(piece)), `${name} has sealed bytes of a deleted credential`)
  }
}
