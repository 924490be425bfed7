// Trying a fault at each step of a command.
import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { withOwnScratch } from './scratch.mjs'

const SEED = process.env.DURABILITY_SEED ?? '1'
/** Of the writes between two other calls, the first, the last and every so many are steps. */
const WRITE_STRIDE = Number(process.env.DURABILITY_STRIDE ?? 32)

/** Tosses a coin that lands the same way in every run with this seed. */
function coin(label) {
  let tosses = 0
  return () => createHash('sha256').update(`${SEED} ${label} ${tosses++}`).digest()[0] < 128
}

/** What faults.c does at the step, and the store that the next command finds. */
export const FAULTS = {
  kill: { action: 'kill', aftermath: (store) => store },
  'power-cut': { action: 'kill', aftermath: (store) => store.afterPowerCut() },
  'torn-power-cut': { action: 'kill', aftermath: (store, step) => store.afterPowerCut(coin(step.at)) },
  'full-disk': { action: 'full', aftermath: (store) => store },
}

export const CRASHES = ['kill', 'power-cut', 'torn-power-cut']
/** Those after which a release of format 1 is tried. */
export const RELEASE_FAULTS = ['kill', 'power-cut', 'full-disk']

/** The steps among a process's calls. `at` is a step's place in FAULTS_AT. */
export function stepsOf(calls) {
  const steps = []
  let barriers = 0
  let writes = 0
  for (const [index, { call, name }] of calls.entries()) {
    const step = { call, name, label: `${call} ${name} at ${barriers}+${writes}` }
    if (call !== 'write') {
      steps.push({ ...step, at: `${barriers} ${2 ** 31 - 1}` })
      barriers += 1
      writes = 0
      continue
    }
    if (writes % WRITE_STRIDE === 0 || calls[index + 1]?.call !== 'write') steps.push({ ...step, at: `${barriers} ${writes}` })
    writes += 1
  }
  return steps
}

/** Fails with every step at which `attempt` does. Otherwise gives a remark, which counts the outcomes that it named. */
export async function atEachStep(steps, attempt) {
  const failures = []
  const outcomes = new Map()
  for (const step of steps) {
    try {
      const outcome = await withOwnScratch(() => attempt(step))
      outcomes.set(outcome, (outcomes.get(outcome) ?? 0) + 1)
    } catch (error) {
      failures.push(`[${step.label}] ${error.message}`)
    }
  }
  assert.ok(steps.length > 0, 'faults.c saw no call')
  assert.ok(failures.length === 0, `${failures.length} of ${steps.length} steps: ${failures.join('; ')}`)
  return `${steps.length} steps: ${[...outcomes].map(([outcome, count]) => `${count} ${outcome}`).join(', ')}`
}

/**
 * Runs a command with a fault before each of its steps, and after its end.
 * `prepare` gives `{ store, args, options? }` anew for each, with whatever else `judge` needs.
 * `judge` gets that, with the store as the fault left it and `hasSucceeded`. It throws, or names the outcome.
 */
export async function sweep(faultName, prepare, judge) {
  const { action, aftermath } = FAULTS[faultName]
  const rehearsal = await prepare()
  const earlierCalls = rehearsal.store.calls().length
  await rehearsal.store.run(rehearsal.args, rehearsal.options)
  const steps = stepsOf(rehearsal.store.calls().slice(earlierCalls))
  assert.ok(steps.some(({ call }) => call === 'sync'), 'faults.c saw no sync')

  return atEachStep([...steps, { label: 'the end' }], async (step) => {
    const trial = await prepare()
    const fault = step.at && `${action} ${step.at}`
    const { output, error, wasKilled } = await trial.store.attempt(trial.args, { ...trial.options, fault })
    assert.equal(wasKilled, Boolean(fault) && action === 'kill', 'the kill did not come at its step')
    const isDiskFull = trial.store.calls().some(({ hasFailed }) => hasFailed)
    assert.ok(!error || (isDiskFull && error.code === 'store_failed'), `${error?.code}: ${error?.message}`)
    return judge({ ...trial, store: aftermath(trial.store, step), hasSucceeded: Boolean(output) && !error })
  })
}
