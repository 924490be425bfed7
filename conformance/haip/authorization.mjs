// Issuance against oidc-provider.
import assert from 'node:assert/strict'
import { newKey } from '../lib/keys.mjs'
import { versionOf } from '../lib/suite.mjs'
import { assertRefused } from '../lib/wallet.mjs'
import { attestationFlags, attesters, issuerKey, MDOC, presentBasic, SD_JWT } from './parties.mjs'
import { CLIENT_ID, REDIRECT_URI, startProvider } from './provider.mjs'

const ATTESTED = { auth: 'attest_jwt_client_auth' }
const PRIVATE_KEY = { auth: 'private_key_jwt' }
const FULL = { ...ATTESTED, keyAttestation: true, batch: 3, encrypt: true }
const CLIENT = ['--client-id', CLIENT_ID, '--redirect-uri', REDIRECT_URI]
const RETRIES = ['use_dpop_nonce', 'use_attestation_challenge']

const BASE = 'PAR, PKCE, DPoP nonces'
const VARIANTS = [
  ['public-client', BASE, {}],
  ['authorization-details', BASE, { details: true }],
  ['private_key_jwt', 'private_key_jwt', PRIVATE_KEY],
  ['wallet-attestation', 'Wallet attestation with a challenge', ATTESTED],
  ['wallet-attestation/pre-authorized', 'Wallet attestation with a challenge', { ...ATTESTED, txCode: '004711' }],
  ['key-attestation/jwt', 'Key attestation', { keyAttestation: true, batch: 3 }],
  ['key-attestation/attestation', 'Key attestation', { keyAttestation: true, batch: 3, proofType: 'attestation' }],
  ['encrypted', 'Encrypted request and response', { encrypt: true }],
  ['refresh/public-client', 'Refresh', { refresh: true }],
  ['refresh/private_key_jwt', 'Refresh', { ...PRIVATE_KEY, refresh: true }],
  ['everything', 'Attestations, encryption, batch and refresh together', { ...FULL, refresh: true }],
  ['everything', 'Attestations, encryption, batch and refresh together', { ...FULL, refresh: true }, MDOC],
]

async function start(wallet, kind, options) {
  const clientKey = options.auth === PRIVATE_KEY.auth ? newKey() : undefined
  const { offer, seen } = await startProvider(kind, { ...options, attesters, clientJwk: clientKey?.jwk })
  const flags = [
    ...(clientKey ? ['--client-key', await wallet.file('client.key', clientKey.pem)] : []),
    ...(options.auth === ATTESTED.auth || options.keyAttestation ? await attestationFlags(wallet, options.attester) : []),
  ]
  const accept = () => wallet.accept(offer, { txCode: options.txCode, followRedirects: true, flags: [...flags, ...CLIENT] })
  return { seen, flags, accept }
}

async function run(wallet, kind, options) {
  const { seen, flags, accept } = await start(wallet, kind, options)
  const explain = (error) => Promise.reject(new Error(`${error.message}; the provider saw: ${seen.errors.join('; ')}`))
  const { credentials: [{ id }] } = await accept().catch(explain)
  assert.equal(seen.credentials.length, options.batch ?? 1, 'credentials issued')
  assert.equal(seen.credentialIdentifier, options.details ? 'erika-1' : undefined)
  const before = await presentBasic(wallet, kind)
  if (options.refresh) {
    // Twice, since the provider rotates refresh tokens and revokes the grant when an old one comes back.
    for (let round = 0; round < 2; round++) await wallet.call('refresh', id, ...flags).catch(explain)
    assert.deepEqual(seen.grants.slice(1), ['refresh_token', 'refresh_token'])
    const after = await presentBasic(wallet, kind)
    assert.notDeepEqual(after.results.person.holder, before.results.person.holder, 'the key after a refresh')
  }
  assert.deepEqual(seen.errors.filter((error) => !RETRIES.includes(error)), [])
}

async function foreignAttester(wallet, options, code) {
  const { seen, accept } = await start(wallet, SD_JWT, { ...options, attester: issuerKey })
  await assertRefused(accept(), code)
  assert.deepEqual(seen.credentials, [])
}

const cell = (name, flow, kind, body) => ({
  name: `oidc-provider/${kind.format}/${name}`, peer: 'oidc-provider', version: versionOf('oidc-provider'), flow, format: kind.format, run: body,
})

export const cells = [
  ...VARIANTS.map(([name, flow, options, kind = SD_JWT]) => cell(name, flow, kind, (wallet) => run(wallet, kind, options))),
  cell('wallet-attestation/foreign', 'Wallet attestation with a challenge', SD_JWT, (wallet) => foreignAttester(wallet, ATTESTED, 'invalid_client')),
  cell('key-attestation/foreign', 'Key attestation', SD_JWT, (wallet) => foreignAttester(wallet, { keyAttestation: true }, 'invalid_proof')),
]
