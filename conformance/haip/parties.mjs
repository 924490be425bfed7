// The keys and credentials that the high-assurance cells share.
import assert from 'node:assert/strict'
import { mdoc } from '../lib/formats/mdoc.mjs'
import { sdJwt } from '../lib/formats/sd-jwt.mjs'
import { BASIC, BASIC_PATHS } from '../lib/person.mjs'
import { createPki } from '../lib/pki.mjs'
import { ask, x509Hash } from '../lib/verifier.mjs'

export const pki = createPki()
export const issuerKey = pki.party('Issuer')
export const client = x509Hash(pki.party('Verifier'))
export const SD_JWT = sdJwt(issuerKey)
export const MDOC = mdoc(pki)

/** The wallet provider's authority, which issuers trust for attestations. */
export const attesters = createPki('Wallet provider root')
const attester = attesters.party('Wallet provider')

export async function attestationFlags(wallet, key = attester) {
  return ['--attestation-key', await wallet.file('attester.key', key.pem), '--attestation-chain', await wallet.file('attester.pem', key.chainPem)]
}

export const basic = (kind) => ({ person: { kind, paths: BASIC_PATHS } })

/** Has the wallet present as the profile prescribes, unless `options` say otherwise, and checks the claims. */
export async function presentBasic(wallet, kind, options) {
  const answer = await ask(wallet, basic(kind), { client, encrypt: true, ...options })
  assert.deepEqual(answer.results.person.claims, BASIC)
  return answer
}
