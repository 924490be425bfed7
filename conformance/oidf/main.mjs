// Creates the plans, runs the modules whose name contains the filter, and prints a line for each.
import { walletBin } from '../lib/wallet.mjs'
import { connect } from './api.mjs'
import { issuancePlans } from './issuance.mjs'
import { RESULTS, runModule } from './module.mjs'
import { presentationPlans } from './presentation.mjs'

const RELEASE = '5.2.4'
// A module spends most of its time on the suite's timers.
const MODULES_AT_ONCE = 6

const oneLine = (text) => text.replace(/\s+/g, ' ').slice(0, 600)
const countOf = (runs, result) => runs.filter((run) => run.result === result).length
const tally = (runs) => RESULTS.map((result) => `${result} ${countOf(runs, result)}`).join(', ')

function nameOf(plan, module) {
  const variants = plan.moduleVariants.map((name) => module.variant[name]).filter(Boolean)
  return [plan.name, ...variants, module.testModule].join('/')
}

/** Only a plan that exists lists its modules, so one with none to run is deleted again. */
async function schedule(suite, recipe, filter) {
  const config = { description: `Holdfast ${recipe.name}`, ...recipe.config }
  const plan = { ...recipe, ...(await suite.createPlan(recipe.planName, recipe.variant, config)) }
  const runs = plan.modules.map((module) => ({ plan, module, name: nameOf(plan, module) })).filter(({ name }) => name.includes(filter))
  if (runs.length === 0) await suite.deletePlan(plan.id)
  return runs
}

async function runAll(suite, runs) {
  const queue = [...runs]
  const work = async () => {
    for (let run = queue.shift(); run; run = queue.shift()) {
      const { result, remarks } = await runModule(suite, run.plan, run.module)
      run.result = result
      console.log(`${result.padEnd(7)} ${[run.name, ...remarks.map(oneLine)].join(' | ')}`)
    }
  }
  await Promise.all(Array.from({ length: MODULES_AT_ONCE }, work))
}

async function main(address, filter) {
  const suite = connect(address, process.env.OIDF_TOKEN)
  const version = await suite.version()
  console.log(`suite ${version}${version === RELEASE ? '' : ` (this driver is written for ${RELEASE})`}`)

  const runs = []
  for (const recipe of [...issuancePlans(suite), ...presentationPlans(suite)]) runs.push(...(await schedule(suite, recipe, filter)))
  if (runs.length === 0) throw new Error('no module matches the filter')
  await runAll(suite, runs)

  for (const plan of new Set(runs.map((run) => run.plan))) {
    console.log(`${plan.name}: ${tally(runs.filter((run) => run.plan === plan))} | ${plan.page}`)
  }
  console.log(`all: ${tally(runs)}`)
  return { passed: countOf(runs, 'PASSED'), failed: countOf(runs, 'FAILED') }
}

walletBin()
const { passed, failed } = await main(process.argv[2], process.argv[3]).catch((error) => {
  console.error(oneLine(error.message))
  return { passed: 0, failed: 1 }
})
console.log(`${passed} passed, ${failed} failed`)
process.exitCode = failed > 0 ? 1 : 0
