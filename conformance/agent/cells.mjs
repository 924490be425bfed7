// Has the agent take Credo's offers and answer its requests, by policy.
import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { readdir } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { promisify } from 'node:util'
import { CLAIMS, doctype, FORMATS, isW3c, REQUESTED, vct, w3cTypes } from '../credo/lib/catalog.mjs'
import { startPeer } from '../credo/lib/control.mjs'
import { runSuite, versionOf } from '../lib/suite.mjs'

const SOFTHSM = process.env.SOFTHSM_MODULE ?? '/usr/lib/softhsm/libsofthsm2.so'
const VERIFIER = 'x509_san_dns:127.0.0.1'
const run = promisify(execFile)
const peer = await startPeer()

const table = (kind, members) => `[[${kind}]]\n${Object.entries(members).map(([key, value]) => `${key} = ${JSON.stringify(value)}\n`).join('')}`
const typeOf = (format, kind) => (isW3c(format) ? w3cTypes(kind).at(-1) : format === 'mso_mdoc' ? doctype(kind) : vct(kind))
// Credo's W3C credentials can withhold nothing.
const revealed = (format) => (isW3c(format) ? Object.keys(CLAIMS) : REQUESTED)
const listed = (format) => (isW3c(format) ? [...revealed(format), ['id']] : revealed(format))
const allowing = (format) => ({ verifier: VERIFIER, types: [typeOf(format, 'person')], claims: listed(format) })

async function issuerOf(link) {
  const parameters = new URL(link).searchParams
  const offer = parameters.get('credential_offer') ?? (await (await fetch(parameters.get('credential_offer_uri'))).text())
  return JSON.parse(offer).credential_issuer
}

async function expectDecision(wallet, verdict, policy, link, ...flags) {
  const call = wallet.call('agent', '--policy', await wallet.file('policy.toml', policy), link, ...flags)
  const { status = 0, output } = await call.then(
    (output) => ({ output }),
    (error) => (error.output?.decisions ? error : Promise.reject(error)),
  )
  const [decision] = output.decisions
  assert.deepEqual([decision.decision, status], [verdict, verdict === 'allow' ? 0 : 1], `${policy}: ${JSON.stringify(decision)}`)
}

async function expectPresented(request, format) {
  const { verified, disclosedClaims, error } = await peer.result(request.id)
  assert.ok(verified, `verifier: ${error}`)
  const seen = Object.keys(CLAIMS).filter((name) => name in disclosedClaims)
  assert.deepEqual(seen.sort(), [...revealed(format)].sort())
}

async function allows(wallet, format) {
  await wallet.trust(await peer.anchor())
  const offer = await peer.offer({ format })
  await expectDecision(wallet, 'allow', table('accept', { issuer: await issuerOf(offer.offer) }), offer.offer)
  const policy = table('present', { ...allowing(format), require_encryption: true })
  const request = await peer.request({ format, responseMode: 'direct_post.jwt' })
  await expectDecision(wallet, 'allow', policy, request.request, '--dry-run')
  assert.ok(!(await peer.result(request.id)).verified, 'a dry run presented')
  await expectDecision(wallet, 'allow', policy, request.request)
  await expectPresented(request, format)

  const log = JSON.stringify(await wallet.call('audit', 'export'))
  assert.ok(log.includes('family_name') && !log.includes(CLAIMS.family_name), 'the audit log must hold names and no values')
  assert.equal((await wallet.call('audit', 'verify')).entries, 2)
}

async function denies(wallet, format) {
  await wallet.trust(await peer.anchor())
  const offer = await peer.offer({ format })
  await expectDecision(wallet, 'deny', table('accept', { issuer: 'https://issuer.example' }), offer.offer)
  assert.equal((await peer.issuance(offer.id)).issued, 0)
  await wallet.accept((await peer.offer({ format })).offer)
  for (const [change, options] of [
    [{ verifier: 'x509_san_dns:shop.example' }],
    [{ types: [typeOf(format, 'other')] }],
    [{ claims: isW3c(format) ? [...REQUESTED, ['id']] : REQUESTED.slice(1) }],
    [{ require_encryption: true }],
    [{ verifier: '*', ask: true }, { clientId: 'redirect_uri' }],
  ]) {
    const request = await peer.request({ format, ...options })
    await expectDecision(wallet, 'deny', table('present', { ...allowing(format), ...change }), request.request)
    const { verified, disclosedClaims } = await peer.result(request.id)
    assert.ok(!verified && Object.keys(disclosedClaims ?? {}).length === 0, `presented under ${JSON.stringify(change)}`)
  }
}

async function withSoftHsm(wallet) {
  const format = 'dc+sd-jwt'
  const key = await wallet.file('hsm-key', randomBytes(32))
  const [folder, pin] = [dirname(key), randomBytes(8).toString('hex')]
  const env = { ...process.env, HOLDFAST_PKCS11_PIN: pin, SOFTHSM2_CONF: await wallet.file('softhsm2.conf', `directories.tokendir = ${folder}\n`) }
  await run('softhsm2-util', ['--init-token', '--free', '--label', 'wallets', '--pin', pin, '--so-pin', pin], { env })
  const objects = async () => (await readdir(folder, { recursive: true })).filter((name) => name.endsWith('.object')).length
  const call = (...args) => run(process.env.PKCS11_WALLET_BIN, ['--home', join(folder, 'hsm'), '--key-file', key, '--allow-http', ...args], { env })
  const hsm = ['--pkcs11-module', SOFTHSM, '--pkcs11-token', 'wallets']

  const [offer, request, before] = [await peer.offer({ format }), await peer.request({ format }), await objects()]
  const rules = table('accept', { issuer: await issuerOf(offer.offer) }) + table('present', allowing(format))
  const agent = ['agent', '--policy', await wallet.file('policy.toml', rules)]
  await call('trust', 'add', await wallet.file('anchor.pem', await peer.anchor()))
  await call(...agent, ...hsm, offer.offer)
  assert.ok((await objects()) > before, 'no key was made in the token')
  await assert.rejects(call(...agent, (await peer.request({ format })).request), ({ stdout }) => /^failed .*pkcs11/.test(stdout))
  await call(...agent, ...hsm, request.request)
  await expectPresented(request, format)
}

const about = { peer: 'Credo', version: versionOf('@credo-ts/core', new URL('../credo/', import.meta.url)) }
try {
  await runSuite([
    ...FORMATS.flatMap((format) =>
      [allows, denies].map((check) => ({ ...about, name: `agent/${format}/${check.name}`, flow: 'Agent, by policy', format, run: (wallet) => check(wallet, format) })),
    ),
    { ...about, name: 'agent/softhsm', flow: 'Agent, with a SoftHSM key', format: 'dc+sd-jwt', run: withSoftHsm },
  ])
} finally {
  peer.stop()
}
