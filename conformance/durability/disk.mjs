// What a disk holds of a folder when the power is cut, worked out from the journal of faults.c.
import assert from 'node:assert/strict'
import { readFileSync, readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'

const PAGE_BYTES = 4096
/** SQLite writes this file through a memory map, never syncs it, and starts it anew after a crash. */
const MAPPED_FILE = 'holdfast.sqlite-shm'

/** The contents of a folder's files, by name. */
export const readFiles = (folder) => new Map(readdirSync(folder).sort().map((name) => [name, readFileSync(join(folder, name))]))

const readInodes = (folder) => new Map(readdirSync(folder).sort().map((name) => [name, String(statSync(join(folder, name), { bigint: true }).ino)]))
const resized = (bytes, length) => Buffer.concat([bytes], length)

class File {
  /** The pages that the next sync writes. */
  dirty = new Set()

  constructor(bytes = Buffer.alloc(0)) {
    this.cached = Buffer.from(bytes)
    this.synced = bytes
  }

  write(offset, bytes) {
    if (offset + bytes.length > this.cached.length) this.truncate(offset + bytes.length)
    bytes.copy(this.cached, offset)
    this.#touch(offset, offset + bytes.length)
  }

  truncate(length) {
    this.#touch(Math.min(length, this.cached.length), Math.max(length, this.cached.length))
    this.cached = resized(this.cached, length)
  }

  /** As on Linux, the pages of a failed sync count as clean: they can be read, and no later sync writes them. */
  sync(hasFailed) {
    if (!hasFailed) this.synced = this.onDisk(() => true)
    this.dirty.clear()
  }

  onDisk(survives) {
    const bytes = resized(this.synced, survives() ? this.cached.length : this.synced.length)
    for (const start of this.dirty) {
      if (start < this.cached.length && survives()) this.cached.copy(bytes, start, start, start + PAGE_BYTES)
    }
    return bytes
  }

  #touch(from, to) {
    for (let start = from - (from % PAGE_BYTES); from < to && start < to; start += PAGE_BYTES) this.dirty.add(start)
  }
}

export class Disk {
  #folder
  #journal
  #firstFiles
  #firstNames

  /** What the folder holds now counts as synced. */
  constructor(folder, journal) {
    this.#folder = folder
    this.#journal = journal
    this.#firstFiles = readFiles(folder)
    this.#firstNames = readInodes(folder)
  }

  /** Every call so far. */
  calls() {
    return readFileSync(this.#journal, 'latin1').split('\n').slice(0, -1).map((line) => {
      const [call, name, inode, ...details] = line.split(' ')
      const hasFailed = details.pop() === 'failed'
      return { call, name, inode, details, hasFailed }
    })
  }

  /** The files by name. `survives` is asked about each page, length and change of a name that was not synced. */
  afterPowerCut(survives) {
    const { fileOf, syncedNames } = this.#replay()
    const currentNames = readInodes(this.#folder)
    for (const [name, bytes] of readFiles(this.#folder)) {
      assert.ok(name === MAPPED_FILE || bytes.equals(fileOf(currentNames.get(name)).cached), `faults.c has missed a change to ${name}`)
    }
    const names = survivingNames(syncedNames, currentNames, survives)
    return new Map([...names].map(([name, inode]) => [name, fileOf(inode).onDisk(survives)]))
  }

  #replay() {
    const files = new Map([...this.#firstNames].map(([name, inode]) => [inode, new File(this.#firstFiles.get(name))]))
    const fileOf = (inode) => files.get(inode) ?? files.set(inode, new File()).get(inode)
    let syncedNames = this.#firstNames
    for (const { call, name, inode, details, hasFailed } of this.calls()) {
      if (call === 'sync' && name !== '.') fileOf(inode).sync(hasFailed)
      else if (hasFailed) continue
      else if (call === 'sync') syncedNames = new Map(details.map((entry) => entry.split('=')))
      else if (call === 'write') fileOf(inode).write(Number(details[0]), Buffer.from(details[1], 'hex'))
      else if (call === 'truncate') fileOf(inode).truncate(Number(details[0]))
    }
    return { fileOf, syncedNames }
  }
}

/** A creation, rename or unlink reaches the disk whole or not at all, and in any order. */
function survivingNames(synced, current, survives) {
  const names = new Map(synced)
  const currentInodes = new Set(current.values())
  for (const [name, inode] of synced) {
    if (!current.has(name) && !currentInodes.has(inode) && survives()) names.delete(name)
  }
  for (const [name, inode] of current) {
    if (synced.get(name) === inode || !survives()) continue
    for (const [earlier, same] of names) if (same === inode) names.delete(earlier)
    names.set(name, inode)
  }
  return names
}
