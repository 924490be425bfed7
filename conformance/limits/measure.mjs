// Runs the wallet once, and reports the CPU time and the peak memory of its process.
import { execFile } from 'node:child_process'
import { readFile } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { walletBin } from '../lib/wallet.mjs'

// GNU time has the peak memory, and the shell's own `time` has milliseconds.
const TIMED = 'TIMEFORMAT="%3U %3S"; report=$1; shift; time env time --quiet --format %M --output "$report" "$@"'

/** An argument that is a Buffer is passed as a file. */
export async function measure(wallet, ...args) {
  const report = await wallet.file('memory', '')
  const folder = dirname(report)
  const words = await Promise.all(args.map((arg, index) => (Buffer.isBuffer(arg) ? wallet.file(`input-${index}`, arg) : arg)))
  const command = [walletBin(), '--home', join(folder, 'home'), '--key-file', join(folder, 'key'), '--allow-http', '--json', ...words]
  const [status, stdout, stderr] = await new Promise((resolve) => {
    execFile('bash', ['-c', TIMED, 'bash', report, ...command], { maxBuffer: 1 << 28, env: { ...process.env, LC_ALL: 'C' } }, (error, ...streams) =>
      resolve([error ? error.code : 0, ...streams]))
  })
  if (!stdout) throw new Error(`${args[0]} ended with ${status} and no output: ${stderr.slice(-300)}`)
  const [user, system] = stderr.trim().split('\n').at(-1).split(' ').map(Number)
  const megabytes = Math.round((Number(await readFile(report, 'utf8')) * 1024) / 1e6)
  return { status, output: JSON.parse(stdout), ms: Math.round((user + system) * 1000), megabytes }
}

export const figures = ({ ms, megabytes }) => `${ms} ms, ${megabytes} MB`
