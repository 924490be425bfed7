// What a process has used, as Linux counts it.
import { execFileSync } from 'node:child_process'
import { readdirSync, readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'

const SCRIPT = fileURLToPath(new URL('usage.py', import.meta.url))

const ask = (...args) => JSON.parse(execFileSync('python3', [SCRIPT, ...args], { stdio: ['ignore', 'pipe', 'inherit'] }))
const field = (text, name) => Number(new RegExp(`^${name}:\\s*(\\d+)`, 'm').exec(text)[1])

/** Runs a command, and gives its `cpu` (user and system) and `wall` time in ms. */
export const commandTimes = (program, args) => ask('command', program, ...args)

/** Undefined if the thread has just ended. */
function threadSwitches(pid, thread) {
  try {
    const status = readFileSync(`/proc/${pid}/task/${thread}/status`, 'utf8')
    return field(status, 'voluntary_ctxt_switches') + field(status, 'nonvoluntary_ctxt_switches')
  } catch (error) {
    if (error.code === 'ENOENT' || error.code === 'ESRCH') return undefined
    throw error
  }
}

/** The counters of a running process. */
export function usageOf(pid) {
  const switchesByThread = new Map()
  return {
    /** User and system time over all threads, in ms. */
    cpu: () => ask('process', String(pid)),
    residentMb: () => field(readFileSync(`/proc/${pid}/status`, 'utf8'), 'VmRSS') / 1024,
    writtenKb: () => field(readFileSync(`/proc/${pid}/io`, 'utf8'), 'write_bytes') / 1000,
    /** Linux shows these only for living threads. One that has ended counts as it was last seen, so call this often. */
    contextSwitches() {
      for (const thread of readdirSync(`/proc/${pid}/task`)) {
        const count = threadSwitches(pid, thread)
        if (count !== undefined) switchesByThread.set(thread, count)
      }
      return [...switchesByThread.values()].reduce((sum, count) => sum + count, 0)
    },
  }
}
