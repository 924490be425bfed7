// `holdfast probe` on other people's issuers. A cell passes when the findings are exactly those in expected.mjs.
import assert from 'node:assert/strict'
import { fileURLToPath } from 'node:url'
import { startPeer } from '../credo/lib/control.mjs'
import { jwtVc } from '../lib/formats/jwt-vc.mjs'
import { ldpVc } from '../lib/formats/ldp-vc.mjs'
import { sdJwt } from '../lib/formats/sd-jwt.mjs'
import { newDidKey } from '../lib/keys.mjs'
import { runSuite, versionOf } from '../lib/suite.mjs'
import { startIssuer } from '../sphereon/issuer.mjs'
import { CREDO, SPHEREON } from './expected.mjs'

const FORMATS = ['dc+sd-jwt', 'vc+sd-jwt', 'mso_mdoc', 'jwt_vc_json', 'ldp_vc']
const PROOFS = ['negative.nonce', 'negative.audience', 'negative.proof_signature']

const quoted = (word) => `'${word.replaceAll("'", "'\\''")}'`

/** `refused` names the attacks that must have been tried and refused. */
async function check(wallet, args, expected, refused = []) {
  let status = 0
  const report = await wallet.call('probe', ...args).catch((error) => {
    if (!error.output?.checks) throw error
    status = error.status
    return error.output
  })
  if (process.env.CONFORMANCE_DEBUG) console.error(args.at(-1), report.findings)
  assert.equal(report.error, undefined)
  assert.deepEqual([...new Set(report.findings.map(({ code }) => code))].sort(), expected.toSorted())
  assert.equal(status, report.findings.some(({ severity }) => severity === 'must') ? 1 : 0, 'exit status')
  for (const id of ['credential.signature', 'credential.binding', ...refused]) {
    const { outcome, seen } = report.checks.find((one) => one.id === id)
    assert.equal(outcome, 'passed', `${id}: ${seen}`)
  }
  return `${report.summary.passed} checks passed, ${report.summary.failed} found a fault`
}

function* credoCells(credo) {
  const version = versionOf('@credo-ts/openid4vc', new URL('../credo/', import.meta.url))
  const script = fileURLToPath(new URL('credo-offer.mjs', import.meta.url))
  const cell = (name, offer, refused) => {
    const options = { format: FORMATS[0], ...offer }
    const command = [process.execPath, script, credo.url, JSON.stringify(options)].map(quoted).join(' ')
    const args = [...(refused ? ['--negative'] : []), '--follow-redirects', '--offer-command', command]
    const expected = Object.keys(CREDO).filter((id) => CREDO[id]({ ...options, negative: Boolean(refused) }))
    const run = (wallet) => check(wallet, args, expected, refused)
    return { name: `credo/${name}`, peer: 'Credo', version, flow: 'probe', format: options.format, run }
  }
  for (const format of FORMATS) yield cell(format, { format })
  yield cell('batch', { batch: true })
  yield cell('deferred', { deferred: true })
  yield cell('draft', { version: 'draft' })
  yield cell('negative/preauth', { txCode: true, dpop: true }, ['negative.code_reuse', 'negative.tx_code', ...PROOFS])
  yield cell('negative/oidc-provider', { flow: 'authcode', as: 'external' }, ['negative.code_reuse', 'negative.pkce', ...PROOFS])
  yield cell('negative/own-server', { flow: 'authcode', as: 'credo' }, ['negative.code_reuse', ...PROOFS])
}

async function* sphereonCells() {
  const version = versionOf('@sphereon/oid4vci-issuer', new URL('../sphereon/', import.meta.url))
  const signer = await newDidKey()
  const linked = await ldpVc('Ed25519Signature2020', { name: 'LinkedPersonCredential' })
  for (const kind of [jwtVc(signer), linked, sdJwt(signer, { format: 'vc+sd-jwt' })]) {
    // Each offer here has an issuer of its own, so of the attacks only a second use of the code can be tried.
    const run = async (wallet) => {
      const { offer, txCode } = await startIssuer(kind, { byUri: true, txCode: true })
      return check(wallet, [offer, '--tx-code', txCode, '--negative'], SPHEREON)
    }
    yield { name: `sphereon/${kind.format}`, peer: 'Sphereon', version, flow: 'probe', format: kind.format, run }
  }
}

const credo = await startPeer()
try {
  const cells = [...credoCells(credo)]
  for await (const cell of sphereonCells()) cells.push(cell)
  await runSuite(cells)
} finally {
  credo.stop()
}
