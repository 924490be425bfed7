// The wallet as the benchmarks drive it: `holdfast serve` on the encrypted, synced default store.
import { spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { walletBin } from '../conformance/lib/wallet.mjs'
import { usageOf } from './usage.mjs'

/** A folder with a key file, and the flags that name both, with those of `network`. */
export function newHome(network) {
  const folder = mkdtempSync(join(tmpdir(), 'holdfast-bench-'))
  const file = (name, content) => {
    writeFileSync(join(folder, name), content)
    return join(folder, name)
  }
  const flags = ['--home', join(folder, 'home'), '--key-file', file('key', randomBytes(32)), ...network, '--json']
  return { file, flags, remove: () => rmSync(folder, { recursive: true }) }
}

/** Starts a command that prints one line of JSON and then serves. */
export async function startServer(args, env = {}, binary = walletBin()) {
  const child = spawn(binary, args, { env: { ...process.env, HOLDFAST_LOG: 'warn', ...env }, stdio: ['ignore', 'pipe', 'inherit'] })
  const [line] = await once(createInterface(child.stdout), 'line')
  const stop = () => (child.kill(), once(child, 'exit'))
  return { ...JSON.parse(line), pid: child.pid, stop }
}

export async function post(url, body, headers = {}) {
  const response = await fetch(url, { method: 'POST', headers: { 'content-type': 'application/json', ...headers }, body: JSON.stringify(body) })
  const answer = await response.json()
  if (!response.ok) throw new Error(`${url}: ${JSON.stringify(answer)}`)
  return answer
}

/** Runs `work` with a new daemon, and stops it afterwards. */
export async function withDaemon({ network, binary }, work) {
  const [home, token] = [newHome(network), randomBytes(24).toString('hex')]
  const server = await startServer([...home.flags, 'serve', '--listen', '0'], { HOLDFAST_API_TOKEN: token }, binary)
  const call = (path, body = {}) => post(`${server.address}/v1/wallets${path}`, body, { authorization: `Bearer ${token}` })
  const run = async (path, body, verb, expected) => {
    const { state } = await call(`${path}/${(await call(path, body)).id}/${verb}`)
    if (state !== expected) throw new Error(`${verb} ended in ${state}`)
  }
  const daemon = {
    async wallet(name, anchor) {
      await call('', { name })
      if (anchor) await call(`/${name}/trust`, { certificates: anchor })
      return {
        call: (path, body) => call(`/${name}/${path}`, body),
        accept: (offer) => run(`/${name}/issuances`, { offer }, 'accept', 'issued'),
        present: (request) => run(`/${name}/presentations`, { request }, 'approve', 'presented'),
      }
    },
    ...usageOf(server.pid),
  }
  try {
    return await work(daemon)
  } finally {
    await server.stop()
    home.remove()
  }
}
