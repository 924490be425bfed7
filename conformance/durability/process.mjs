// Running the binary, as a command or as a server.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { text } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'
import { walletBin } from '../lib/wallet.mjs'

const COMMAND_TIMEOUT_MS = 60_000
/** The caller's own settings could name another store. */
const INHERITED = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('HOLDFAST_')))

const servers = new Set()
process.on('exit', () => servers.forEach((server) => server.kill('SIGKILL')))
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(1))

function launch(args, { binary = walletBin(), env, timeout }) {
  return spawn(binary, ['--json', ...args], { env: { ...INHERITED, ...env }, stdio: ['ignore', 'pipe', 'pipe'], timeout })
}

/** Resolves to `{ output, error, wasKilled }`. `output` is the JSON document, which a killed command may have printed too. */
export async function runCommand(args, options) {
  const child = launch(args, { ...options, timeout: COMMAND_TIMEOUT_MS })
  const [stdout, stderr, [status, signal]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, 'close')])
  const output = stdout ? JSON.parse(stdout) : undefined
  const wasKilled = signal === 'SIGKILL'
  const hasEndedInOrder = output && status === (output.error ? 1 : 0)
  if (child.killed || !(wasKilled || hasEndedInOrder)) throw new Error(`${args[0]} ended with ${signal ?? status}: ${stderr.slice(-300)}`)
  return { output, error: output?.error, wasKilled }
}

/** Resolves to the first line that the server prints, with `kill` and `pause`. */
export async function startServer(args, options = {}) {
  const child = launch(args, options)
  servers.add(child)
  const stderr = text(child.stderr)
  const closed = once(child, 'exit').finally(() => servers.delete(child))
  const kill = async () => {
    child.kill('SIGKILL')
    await closed
  }
  const pause = async (milliseconds) => {
    child.kill('SIGSTOP')
    await sleep(milliseconds)
    child.kill('SIGCONT')
  }
  for await (const line of createInterface(child.stdout)) {
    if (line.endsWith('}')) return { ...JSON.parse(line), kill, pause }
  }
  throw new Error(`${args[0]} did not start: ${(await stderr).slice(-300)}`)
}
