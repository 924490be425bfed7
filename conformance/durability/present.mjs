// After a crash during a presentation and a repeat of it, every copy that was sent counts as used, and no flow has sent twice.
import assert from 'node:assert/strict'
import { COPIES, newRequest, newWallet } from './sandbox.mjs'
import { scratchFile } from './scratch.mjs'
import { CRASHES, sweep } from './steps.mjs'
import { Store } from './store.mjs'

const POLICY = scratchFile('[[present]]\nverifier = "x509_san_dns:127.0.0.1"\nclaims = ["given_name"]\nask = true\n')

/** The number of responses that the verifier has. Each must have used up a copy of its own. */
async function accountedResponses(store, request) {
  const { responses } = await request.result()
  const [{ unused_copies: unused }] = (await store.run(['list'])).credentials
  assert.ok(responses <= COPIES - unused, `${responses} sent, and ${unused} of ${COPIES} copies count as unused`)
  return responses
}

const WAYS = {
  /** Once its flow has ended, the command starts another. The verifier refuses a second answer. */
  command: {
    argsFor: (_store, request) => ['present', '--yes', request.link],
    async judge({ store, args, request }) {
      const before = await accountedResponses(store, request)
      const { error } = await store.attempt(args)
      assert.equal(error?.code, before > 0 ? 'peer_error' : undefined, `${error?.code}: ${error?.message}`)
      const responses = await accountedResponses(store, request)
      // A flow enters the history once, in the commit that lets it send.
      const flows = (await store.run(['history'])).history.filter(({ event }) => event === 'presented')
      assert.ok(responses <= flows.length, `${flows.length} flows sent ${responses} responses`)
      await store.run(['check'])
      return before > 0 ? 'sent before' : 'sent by the repeat'
    },
  },

  approval: {
    async argsFor(store, request) {
      const { decisions } = await store.run(['agent', '--policy', POLICY, request.link])
      return ['parked', 'approve', decisions[0].flow, '--policy', POLICY]
    },
    async judge({ store, args, request }) {
      const before = (await request.result()).responses
      const { error } = await store.attempt(args)
      assert.ok(!error || error.code === 'outcome_unknown', `${error?.code}: ${error?.message}`)
      const responses = await accountedResponses(store, request)
      assert.ok(responses <= 1, 'the flow has sent twice')
      assert.ok(error || responses === 1, 'the flow counts as presented, and nothing was sent')
      await store.run(['check'])
      if (responses === 0) return 'never sent'
      return before > 0 ? 'sent before' : 'sent by the repeat'
    },
  },
}

async function run({ argsFor, judge }, fault) {
  const files = (await newWallet(1)).files()
  const prepare = async () => {
    const store = new Store(files)
    const request = await newRequest()
    return { store, args: await argsFor(store, request), request }
  }
  return sweep(fault, prepare, judge)
}

export const cells = Object.entries(WAYS).flatMap(([name, way]) => CRASHES.map((fault) => ({ name: `present/${name}/${fault}`, run: () => run(way, fault) })))
