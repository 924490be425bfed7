// Credo's holder, which Holdfast is compared with.
import assert from 'node:assert/strict'
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'

export const CREDO = new URL('../conformance/credo/', import.meta.url)
const WORKER = fileURLToPath(new URL('lib/bench-worker.mjs', CREDO))
// The system's roots in place of Node's own. NODE_EXTRA_CA_CERTS adds the test authority.
const SYSTEM_ROOTS = ['--use-openssl-ca']

/** Credo's holder in a new process. Each of its messages has the ms since the fork in `at`. */
export async function credo(peer, job, worker = WORKER) {
  const description = JSON.stringify({ peerUrl: peer.url, anchor: await peer.anchor(), ...job })
  const [start, messages] = [performance.now(), []]
  const child = fork(worker, [description], { execArgv: SYSTEM_ROOTS })
  child.on('message', (message) => messages.push({ ...message, at: performance.now() - start }))
  assert.equal((await once(child, 'close'))[0], 0, "Credo's holder failed")
  return messages
}

/** Credo's holder as one file, which starts faster than from `node_modules`. */
export async function bundledWorker() {
  const outfile = fileURLToPath(new URL('node_modules/.bench/worker.mjs', CREDO))
  const banner = { js: "import { createRequire as requireFrom } from 'node:module'; const require = requireFrom(import.meta.url);" }
  await build({ entryPoints: [WORKER], outfile, banner, bundle: true, platform: 'node', format: 'esm', logLevel: 'error' })
  return outfile
}
