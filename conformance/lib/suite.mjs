// Runs a suite's cells, prints a line for each and records them for the interop table.
import { appendFileSync, readFileSync } from 'node:fs'
import { openWallet } from './wallet.mjs'

const CELLS_AT_ONCE = 2

/** The installed version of a package, as seen from a suite's folder. */
export function versionOf(name, folder = new URL('..', import.meta.url)) {
  return JSON.parse(readFileSync(new URL(`node_modules/${name}/package.json`, folder), 'utf8')).version
}

function record({ peer, version, flow, format }, passed) {
  if (!process.env.CONFORMANCE_RESULTS) return
  const row = { peer, version, flow, format, result: passed ? 'passed' : 'failed' }
  appendFileSync(process.env.CONFORMANCE_RESULTS, `${JSON.stringify(row)}\n`)
}

/**
 * Runs the cells whose name contains `filter`, each with a new wallet, and sets the exit status.
 * A cell is `{ name, peer, version, flow, format, passphrase?, run(wallet) }`. `run` throws to fail, and may return a remark.
 */
export async function runSuite(cells, { filter = process.argv[2] ?? '', open = openWallet } = {}) {
  const queue = cells.filter((cell) => cell.name.includes(filter))
  const total = queue.length
  let failed = 0
  const work = async () => {
    for (let cell = queue.shift(); cell; cell = queue.shift()) {
      let wallet
      try {
        wallet = await open(cell)
        const remark = await cell.run(wallet)
        console.log(`ok   ${cell.name}${typeof remark === 'string' ? ` (${remark})` : ''}`)
        record(cell, true)
      } catch (error) {
        failed += 1
        console.log(`FAIL ${cell.name}: ${error.message.replace(/\s+/g, ' ').slice(0, 900)}`)
        if (process.env.CONFORMANCE_DEBUG) console.error(error)
        record(cell, false)
      } finally {
        await wallet?.close?.()
      }
    }
  }
  await Promise.all(Array.from({ length: CELLS_AT_ONCE }, work))
  if (total === 0) console.error('no cell matches the filter')
  console.log(`${total - failed} passed, ${failed} failed`)
  process.exitCode = failed > 0 || total === 0 ? 1 : 0
}
