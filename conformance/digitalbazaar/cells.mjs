// Digital Bazaar's libraries sign each kind of ldp_vc and verify what the wallet makes of it.
import assert from 'node:assert/strict'
import { ldpVc, serveContext, SUITE_NAMES } from '../lib/formats/ldp-vc.mjs'
import { obtain } from '../lib/issuer.mjs'
import { assertOnlyDisclosed, BASIC, BASIC_PATHS, PERSON } from '../lib/person.mjs'
import { listen } from '../lib/server.mjs'
import { runSuite, versionOf } from '../lib/suite.mjs'
import { ask } from '../lib/verifier.mjs'

const SELECTIVE = ['ecdsa-sd-2023', 'bbs-2023']
const DCQL = 'OpenID4VCI 1.0, OpenID4VP 1.0, DCQL'
const PE = 'OpenID4VCI 1.0, OpenID4VP draft 24, Presentation Exchange'

/** What is asked for, and what a selective suite must then disclose. */
const SELECTIONS = {
  flat: { paths: BASIC_PATHS, disclosed: BASIC },
  nested: { paths: [['address', 'locality']], disclosed: { address: { locality: PERSON.address.locality } } },
  'array-element': { paths: [['nationalities', 1]], disclosed: { nationalities: [PERSON.nationalities[1]] } },
  'array-members': { paths: [['degrees', null, 'title']], disclosed: { degrees: PERSON.degrees.map(({ title }) => ({ title })) } },
}

function definitionFor(paths, selective) {
  const step = (part) => (typeof part === 'string' ? `.${part}` : `[${part ?? '*'}]`)
  const fields = paths.map((path) => ({ path: [`$.credentialSubject${path.map(step).join('')}`] }))
  return { id: 'definition', input_descriptors: [{ id: 'person', constraints: { fields, ...(selective && { limit_disclosure: 'required' }) } }] }
}

/** Asks for a selection, and checks that it arrived and nothing else did: no withheld value and no base proof. */
async function present(wallet, suite, kind, { paths, disclosed }, { pe, issued } = {}) {
  const selective = SELECTIVE.includes(suite)
  const answer = await ask(wallet, { person: { kind, paths } }, { definition: pe ? definitionFor(paths, selective) : undefined })
  const expected = selective ? disclosed : PERSON
  assert.deepEqual(answer.results.person.claims, expected)
  assertOnlyDisclosed(answer.payload, expected)
  if (selective) assert.ok(!JSON.stringify(answer.payload).includes(issued.proof.proofValue), 'the base proof left the wallet')
  if (pe) {
    const [{ format, path_nested: nested }] = answer.payload.presentation_submission.descriptor_map
    assert.deepEqual([format, nested.format, nested.path], ['ldp_vp', 'ldp_vc', '$.verifiableCredential[0]'])
  }
  return answer
}

function* cellsOf(suite) {
  const cell = (name, flow, run) => ({ name: `${suite}/${name}`, flow, format: `ldp_vc (${suite})`, run })
  const held = async (wallet, kindOptions, issuerOptions) => {
    const kind = await ldpVc(suite, kindOptions)
    const { seen } = await obtain(wallet, kind, issuerOptions)
    return { kind, issued: seen.credentials[0], seen }
  }

  for (const selection of SELECTIVE.includes(suite) ? Object.keys(SELECTIONS) : ['flat']) {
    for (const pe of [false, true]) {
      // A field of a definition is met by one node, so `[*]` does not ask for all of them as DCQL's null does.
      if (pe && selection === 'array-members') continue
      yield cell(`${pe ? 'pe' : 'dcql'}/${selection}`, pe ? PE : DCQL, async (wallet) => {
        const { kind, issued } = await held(wallet)
        const { verifyAs } = await present(wallet, suite, kind, SELECTIONS[selection], { pe, issued })
        if (selection !== 'flat') return
        await assert.rejects(verifyAs({ nonce: 'another' }), /challenge/)
        await assert.rejects(verifyAs({ audience: 'another' }), /domain/)
      })
    }
  }

  if (['eddsa-rdfc-2022', 'ecdsa-rdfc-2019'].includes(suite)) {
    yield cell('di_vp-key-proof', DCQL, async (wallet) => {
      const { kind, seen } = await held(wallet, {}, { proofTypes: ['di_vp'] })
      assert.equal(seen.proofType, 'di_vp')
      await present(wallet, suite, kind, SELECTIONS.flat)
    })
  }

  if (['eddsa-rdfc-2022', 'ecdsa-sd-2023'].includes(suite)) {
    yield cell('own-context', DCQL, async (wallet) => {
      const context = serveContext(await listen())
      const { kind, issued } = await held(wallet, { context: context.url })
      const fetches = context.fetches
      await present(wallet, suite, kind, SELECTIONS.nested, { issued })
      assert.equal(context.fetches, fetches, 'presenting fetched the context, which tells the issuer')
    })
  }

  if (suite === 'bbs-2023') {
    yield cell('two-proofs-differ', DCQL, async (wallet) => {
      const { kind, issued } = await held(wallet, { bound: false })
      const proofOf = async () => (await present(wallet, suite, kind, SELECTIONS.flat, { issued })).results.person.credential.proof
      const [first, second] = [await proofOf(), await proofOf()]
      assert.notEqual(first.proofValue, second.proofValue)
    })
  }
}

const peer = { peer: 'Digital Bazaar', version: `vc ${versionOf('@digitalbazaar/vc')}` }
await runSuite(SUITE_NAMES.flatMap((suite) => [...cellsOf(suite)]).map((cell) => ({ ...peer, ...cell })))
