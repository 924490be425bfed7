// Repeats a measurement.
import assert from 'node:assert/strict'
import { median } from '../conformance/credo/lib/median.mjs'

export const times = (count) => Array.from({ length: count }, (_, index) => index)

/** The count that the environment variable `name` gives, or else `usual`. */
export function setting(name, usual) {
  const count = Number(process.env[name] || usual)
  assert.ok(Number.isInteger(count) && count > 0, `${name} must be a whole number above 0`)
  return count
}

export async function wallMs(action) {
  const start = performance.now()
  await action()
  return performance.now() - start
}

/** The results of each of `measures`. They take turns, so that a busy spell of the machine falls on all alike. */
export async function alternate(runs, measures) {
  const samples = measures.map(() => [])
  for (let run = 0; run < runs; run++) {
    for (const [index, measure] of measures.entries()) samples[index].push(await measure())
  }
  return samples
}

/** As `alternate`, after one turn that is thrown away. */
export async function alternateWarm(runs, measures) {
  await alternate(1, measures)
  return alternate(runs, measures)
}

/** The median of `runs` results, after one that is thrown away. */
export async function warmMedian(runs, measure) {
  const [samples] = await alternateWarm(runs, [measure])
  return median(samples)
}
