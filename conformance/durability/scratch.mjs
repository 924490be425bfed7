// Temporary files, all within the folder that `run` makes and removes.
import { AsyncLocalStorage } from 'node:async_hooks'
import { randomBytes } from 'node:crypto'
import { mkdtempSync, realpathSync, writeFileSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { join } from 'node:path'

export const SUITE_FOLDER = realpathSync(process.env.DURABILITY_FOLDER)

const scope = new AsyncLocalStorage()
const currentFolder = () => scope.getStore() ?? SUITE_FOLDER

export const scratchFolder = () => mkdtempSync(join(currentFolder(), 'scratch-'))

export function scratchFile(content) {
  const path = join(currentFolder(), randomBytes(8).toString('hex'))
  writeFileSync(path, content, { mode: 0o600 })
  return path
}

/** Removes what `work` has made as soon as it ends. That is far quicker than after the system has written it out. */
export function withOwnScratch(work) {
  const folder = scratchFolder()
  return scope.run(folder, work).finally(() => rm(folder, { recursive: true }))
}
