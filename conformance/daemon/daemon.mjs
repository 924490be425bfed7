// Starts the binary's servers, and calls the daemon's API.
import { spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { walletBin } from '../lib/wallet.mjs'

/** Runs a command that prints one line of JSON and then serves. `stop` resolves to its exit status. */
export async function startServer(args, env = {}) {
  const options = { env: { ...process.env, HOLDFAST_LOG: 'error', ...env }, stdio: ['ignore', 'pipe', 'inherit'] }
  const child = spawn(walletBin(), [...args, '--json'], options)
  const exited = once(child, 'exit')
  const [line] = await Promise.race([once(createInterface(child.stdout), 'line'), exited])
  if (typeof line !== 'string') throw new Error(`${args[0]} ended with ${line}`)
  const stop = () => {
    child.kill()
    return exited.then(([status]) => status)
  }
  return { ...JSON.parse(line), stop }
}

/** A daemon on a free port, with its store in `home`. */
export async function startDaemon(home, ...flags) {
  const token = randomBytes(24).toString('hex')
  const env = { HOLDFAST_HOME: home, HOLDFAST_PASSPHRASE: 'test', HOLDFAST_API_TOKEN: token }
  return { ...(await startServer(['serve', '--listen', '127.0.0.1:0', ...flags], env)), token }
}

/** Gives `call(path, body)` under `base`: a POST when there is a body, and otherwise a GET. */
export function client(base, token) {
  return async (path, body) => {
    const headers = { authorization: `Bearer ${token}` }
    const response = await fetch(`${base}/${path}`, { headers, ...(body && { method: 'POST', body: JSON.stringify(body) }) })
    if (!response.ok) throw new Error(`${path} gave ${response.status}: ${await response.text()}`)
    return response.status === 204 ? undefined : response.json()
  }
}
