// Issuance against @openid4vc/openid4vci, and status lists by @owf/token-status-list.
import assert from 'node:assert/strict'
import { createHeaderAndPayload, StatusList } from '@owf/token-status-list'
import { obtain, startIssuer } from '../lib/issuer.mjs'
import { newKey, now, signJwt } from '../lib/keys.mjs'
import { listen } from '../lib/server.mjs'
import { versionOf } from '../lib/suite.mjs'
import { startVerifier } from '../lib/verifier.mjs'
import { assertRefused } from '../lib/wallet.mjs'
import { attestationFlags, attesters, basic, client, issuerKey, MDOC, presentBasic, SD_JWT } from './parties.mjs'

const STATUS_INDEX = 1234
/** The issuer's certificate with a key that it does not certify. */
const impostor = { ...issuerKey, privateKey: newKey().privateKey }

/** Obtains and presents a credential, and returns what the issuer saw. */
async function roundTrip(wallet, kind, { flags = [], ...options }) {
  const attesting = options.walletAttestation || options.keyAttestation ? ['--client-id', 'holdfast', ...(await attestationFlags(wallet))] : []
  const { seen, id } = await obtain(wallet, kind, { ...options, attesters, flags: [...flags, ...attesting] })
  assert.equal(seen.credentials.length, options.batch ?? 1, 'credentials issued')
  assert.deepEqual(seen.events, ['credential_accepted'])
  return { seen, id, holder: (await presentBasic(wallet, kind)).results.person.holder }
}

async function keyAttestation(wallet, kind, type) {
  const { seen } = await roundTrip(wallet, kind, { keyAttestation: true, batch: 3, proofTypes: ['jwt', 'attestation'], flags: ['--proof-type', type] })
  assert.equal(seen.proofType, type)
}

async function encrypted(wallet, kind, options, paths) {
  assert.deepEqual((await roundTrip(wallet, kind, options)).seen.encrypted, paths)
}

async function batch(wallet, kind) {
  const { holder } = await roundTrip(wallet, kind, { batch: 2 })
  assert.notDeepEqual((await presentBasic(wallet, kind)).results.person.holder, holder, 'the key of the second presentation')
}

async function refresh(wallet, kind) {
  const { seen, id, holder } = await roundTrip(wallet, kind, { refresh: true, dpop: true })
  await wallet.call('refresh', id)
  assert.equal(seen.grants.at(-1), 'refresh_token')
  assert.equal((await wallet.call('list')).credentials.length, 1, 'credentials after a refresh')
  assert.notDeepEqual((await presentBasic(wallet, kind)).results.person.holder, holder, 'the key after a refresh')
}

async function signedMetadata(wallet, kind) {
  assert.ok((await roundTrip(wallet, kind, { metadataSigner: issuerKey })).seen.signedMetadata, 'the wallet did not ask for signed metadata')
}

async function forgedMetadata(wallet, kind) {
  const { offer, seen } = await startIssuer(kind, { metadataSigner: impostor })
  await assertRefused(wallet.accept(offer), 'bad_signature')
  assert.deepEqual(seen.grants, [])
}

async function failureNotification(wallet, kind) {
  const { offer, seen } = await startIssuer({ ...kind, issue: (holder) => kind.issue({ ...holder, jwk: newKey().jwk }) })
  await assertRefused(wallet.accept(offer), 'foreign_key')
  assert.deepEqual(seen.events, ['credential_failure'])
  assert.deepEqual((await wallet.call('list')).credentials, [])
}

/** Issues under a list that says valid, then changes the list and asks the wallet. */
async function status(wallet, kind, { value, signer = issuerKey }, expected) {
  const { app, url } = await listen()
  const uri = `${url}/status`
  const state = { list: new StatusList(Array.from({ length: 4096 }, (_, index) => (index === STATUS_INDEX ? 0 : 3)), 2), signer: issuerKey, fetches: 0 }
  app.get('/status', async (_request, response) => {
    state.fetches += 1
    const { header, payload } = createHeaderAndPayload(state.list, { sub: uri, iat: now(), exp: now() + 600, ttl: 1 }, { x5c: issuerKey.x5c })
    response.type('application/statuslist+jwt').send(await signJwt(state.signer, header, payload))
  })
  const { id } = await obtain(wallet, kind, { status: { status_list: { idx: STATUS_INDEX, uri } } })
  assert.equal(state.fetches, 1, 'fetches of the list on receipt')
  await presentBasic(wallet, kind)
  assert.equal(state.fetches, 1, 'presenting fetched the list, which tells the issuer')

  state.list.setStatus(STATUS_INDEX, value)
  state.signer = signer
  assert.equal((await wallet.call('status', id)).credentials[0].status.state, expected)
  if (expected !== 'revoked') return
  const verifier = await startVerifier(basic(kind), { client })
  await assertRefused(wallet.present(verifier.request), 'no_match')
  assert.ok(verifier.seen.responses.every((response) => !response.vp_token), 'a revoked credential was presented')
}

const ENCRYPTION = 'Encrypted request and response'
const CASES = [
  ['wallet-attestation', 'Wallet attestation, DPoP', (wallet, kind) => roundTrip(wallet, kind, { walletAttestation: true, dpop: true })],
  ['key-attestation/jwt', 'Key attestation', (wallet, kind) => keyAttestation(wallet, kind, 'jwt')],
  ['key-attestation/attestation', 'Key attestation', (wallet, kind) => keyAttestation(wallet, kind, 'attestation'), [SD_JWT, MDOC]],
  ['encrypted/required', ENCRYPTION, (wallet, kind) => encrypted(wallet, kind, { encryption: 'required' }, ['/credential']), [SD_JWT, MDOC]],
  ['encrypted/chosen', ENCRYPTION, (wallet, kind) => encrypted(wallet, kind, { encryption: 'optional', flags: ['--encrypt'] }, ['/credential'])],
  ['encrypted/deferred', ENCRYPTION, (wallet, kind) => encrypted(wallet, kind, { encryption: 'required', deferred: true }, ['/credential', '/deferred'])],
  ['signed-metadata', 'Signed metadata', signedMetadata],
  ['signed-metadata/forged', 'Signed metadata', forgedMetadata],
  ['notification/accepted', 'Notifications', (wallet, kind) => roundTrip(wallet, kind, {})],
  ['notification/failure', 'Notifications', failureNotification],
  ['batch', 'Batch, a copy for each presentation', batch, [SD_JWT, MDOC]],
  ['refresh', 'Refresh', refresh],
  ['status/valid', 'Token Status List', (wallet, kind) => status(wallet, kind, { value: 0 }, 'valid')],
  ['status/revoked', 'Token Status List', (wallet, kind) => status(wallet, kind, { value: 1 }, 'revoked')],
  ['status/suspended', 'Token Status List', (wallet, kind) => status(wallet, kind, { value: 2 }, 'suspended')],
  ['status/forged', 'Token Status List', (wallet, kind) => status(wallet, kind, { value: 0, signer: impostor }, 'unknown')],
]

export const cells = CASES.flatMap(([name, flow, run, kinds = [SD_JWT]]) => kinds.map((kind) => ({
  name: `issuer/${kind.format}/${name}`,
  peer: '@openid4vc/openid4vci',
  version: versionOf('@openid4vc/openid4vci'),
  flow,
  format: kind.format,
  run: (wallet) => run(wallet, kind),
})))
