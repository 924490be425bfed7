// A throwaway PostgreSQL, the sandbox, and any number of daemons, all on loopback.
import { execFile, spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { mkdtemp, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { walletBin } from '../lib/wallet.mjs'

export const VERIFIER = 'x509_san_dns:127.0.0.1'
export const run = promisify(execFile)
const CLUSTER = fileURLToPath(new URL('../postgres/cluster', import.meta.url))
const CALL_TIMEOUT_MS = 60_000

/** Runs `work` on each item, `width` at a time, and gives the results in order. */
export async function inParallel(items, width, work) {
  const [queue, results] = [items.entries(), []]
  const worker = async () => {
    for (const [index, item] of queue) results[index] = await work(item, index)
  }
  await Promise.all(Array.from({ length: width }, worker))
  return results
}

/** Gives `use` the rig, and takes all of it down afterwards, or at the deadline, or on a signal. */
export async function withRig(deadlineMs, use) {
  const folder = await mkdtemp(join(tmpdir(), 'holdfast-fleet-'))
  // A folder of its own, as the database may run under another account.
  const postgres = await mkdtemp(join(tmpdir(), 'holdfast-postgres-'))
  const [children, admin] = [new Set(), randomBytes(24).toString('hex')]
  const env = { ...process.env, HOLDFAST_HOME: folder, HOLDFAST_KEY_FILE: join(folder, 'key'), HOLDFAST_API_TOKEN: admin, HOLDFAST_LOG: 'error' }
  const cluster = async (verb) => (await run(CLUSTER, [verb, postgres])).stdout.trim()

  /** Starts a server, and resolves to its process and the first line that it prints. */
  async function start(...args) {
    const child = spawn(walletBin(), ['--json', '--allow-http', ...args], { env, stdio: ['ignore', 'pipe', process.env.CONFORMANCE_DEBUG ? 'inherit' : 'ignore'] })
    children.add(child)
    const exited = once(child, 'exit').finally(() => children.delete(child))
    for await (const line of createInterface(child.stdout)) {
      const stop = (signal) => (child.kill(signal), exited)
      return { ...JSON.parse(line), pid: child.pid, stop }
    }
    throw new Error(`holdfast ${args[0]} did not start; CONFORMANCE_DEBUG=1 shows its log`)
  }

  async function build() {
    await writeFile(env.HOLDFAST_KEY_FILE, randomBytes(32), { mode: 0o600 })
    env.HOLDFAST_STORE = await cluster('start')
    const sandbox = await start('sandbox')
    const control = async (path, body) => (await fetch(`${sandbox.url}/control/${path}`, body && { method: 'POST', body: JSON.stringify(body) })).json()
    return {
      database: env.HOLDFAST_STORE,
      databaseFolder: join(postgres, 'data'),
      anchor: sandbox.anchor,
      control,
      restartDatabase: () => cluster('restart'),
      command: async (...args) => JSON.parse((await run(walletBin(), ['--json', ...args], { env })).stdout),
      setPolicy: (text) => writeFile(join(folder, 'policy.toml'), text),
      /** A request for one claim of the sandbox's SD-JWT. */
      request: (claim) =>
        control('request', { query: { credentials: [{ id: 'person', format: 'dc+sd-jwt', meta: { vct_values: ['urn:holdfast:sandbox:person'] }, claims: [{ path: [claim] }] }] } }),
      async startNode({ byPolicy = true } = {}) {
        const node = await start('serve', '--listen', '127.0.0.1:0', ...(byPolicy ? ['--policy', join(folder, 'policy.toml')] : []))
        /** Status 0 stands for a call that got no answer. */
        node.call = async (method, path, body, token = admin) => {
          const options = { method, headers: { authorization: `Bearer ${token}` }, body: JSON.stringify(body), signal: AbortSignal.timeout(CALL_TIMEOUT_MS) }
          try {
            const response = await fetch(`${node.address}/v1/wallets/${path}`, options)
            return { status: response.status, body: await response.json() }
          } catch {
            return { status: 0, body: {} }
          }
        }
        node.ok = async (method, path, ...rest) => {
          const { status, body } = await node.call(method, path, ...rest)
          if (status < 200 || status > 299) throw new Error(`${method} ${path} gave ${status}: ${JSON.stringify(body)}`)
          return body
        }
        return node
      },
    }
  }

  const cutShort = new Promise((_, reject) => {
    setTimeout(() => reject(new Error(`not done after ${deadlineMs / 1000} s`)), deadlineMs).unref()
    for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => reject(new Error(signal)))
  })
  try {
    return await Promise.race([build().then(use), cutShort])
  } finally {
    for (const child of children) child.kill('SIGKILL')
    await cluster('stop').catch(() => {})
    for (const made of [folder, postgres]) await rm(made, { recursive: true, force: true })
  }
}
