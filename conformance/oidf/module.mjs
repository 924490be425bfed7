// Runs one module with a new wallet, and reads its result.
import { setTimeout as sleep } from 'node:timers/promises'
import { openWallet } from '../lib/wallet.mjs'
import { hasEnded, until } from './api.mjs'

export const RESULTS = ['PASSED', 'WARNING', 'REVIEW', 'SKIPPED', 'FAILED']

const NOTEWORTHY = ['FAILURE', 'WARNING', 'SKIPPED']
// After a fault, the time for the suite to come to its own verdict.
const GRACE_MS = 3000

function remarkOf({ src, msg, requirements }) {
  return `${src}: ${msg}${requirements?.length ? ` [${requirements.join(', ')}]` : ''}`
}

/** Resolves to what went wrong on our side, if anything did. */
async function faultOf(plan, wallet, test, module) {
  try {
    const ready = await until('the module to start', async () => {
      const info = await test.info()
      return (info.status === 'WAITING' || hasEnded(info)) && info
    })
    if (hasEnded(ready)) return
    await plan.drive(wallet, test, module)
    await until('the module to end', async () => hasEnded(await test.info()))
  } catch (error) {
    if (process.env.CONFORMANCE_DEBUG) console.error(error)
    await sleep(GRACE_MS)
    return error.message
  }
}

/** Resolves to `{ result, remarks }`. The result is the suite's, or FAILED: it is never better than the suite's. */
export async function runModule(suite, plan, module) {
  const wallet = await openWallet()
  try {
    await plan.prepare(wallet)
    const test = await suite.startTest(plan.id, module)
    const fault = await faultOf(plan, wallet, test, module)
    const info = await test.info()
    if (!hasEnded(info)) await test.stop()

    const entries = (await test.log()).filter((entry) => NOTEWORTHY.includes(entry.result))
    const remarks = [...new Set(entries.map(remarkOf))]
    const stands = !fault && info.status === 'FINISHED' && RESULTS.includes(info.result)
    if (!stands) remarks.push(`the suite says ${info.status}, ${info.result ?? 'no result'}`)
    if (fault) remarks.push(fault)
    const result = stands ? info.result : 'FAILED'
    return { result, remarks: result === 'PASSED' ? remarks : [...remarks, test.page] }
  } catch (error) {
    return { result: 'FAILED', remarks: [error.message] }
  } finally {
    await wallet.close()
  }
}
