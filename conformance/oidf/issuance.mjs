// The HAIP issuance plan: the suite is the issuer and its authorization server.
import assert from 'node:assert/strict'
import { createPki } from '../lib/pki.mjs'
import { backdate } from './backdate.mjs'
import { checkOutcome, NETWORK_FLAGS, outcomeOf, signingJwk } from './parties.mjs'

const CLIENT_ID = 'holdfast'
const ATTESTER = 'https://wallet-provider.example'
// How long a module stays open after the credential, for further requests.
const LINGER_SECONDS = 10

const CONFIGURATIONS = { sd_jwt_vc: 'eu.europa.ec.eudi.pid.1', mdoc: 'eu.europa.ec.eudi.pid.mdoc.1' }

// The plan has no variant for the key proof, so each way to start asks for a configuration with another one.
const STARTS = [
  { flow: 'wallet_initiated', proof: '' },
  { flow: 'issuer_initiated', offer: 'by_value', proof: '.jwt.keyattest' },
  { flow: 'issuer_initiated', offer: 'by_reference', proof: '.attestation.keyattest' },
]

const REFUSALS = {
  'discovery-issuer-mismatch': 'issuer_mismatch',
  'invalid-authorization-response-iss': 'issuer_mismatch',
  'remove-authorization-response-iss': 'iss_missing',
  'invalid-state-fails': 'state_mismatch',
  'invalid-missing-state-fails': 'state_mismatch',
}

function planFor(suite, format, { flow, offer, proof }) {
  const issuers = createPki('Issuer root')
  const signer = format === 'mdoc' ? issuers.documentSigner() : issuers.party('Issuer')
  const providers = createPki('Wallet provider root')
  const attester = providers.party('Wallet provider')
  const configuration = CONFIGURATIONS[format] + proof
  // The wallet stops at this address, and does not fetch it.
  const redirectUri = `${suite.origin}/holdfast/callback`

  async function whatToAccept(test) {
    const { exposed, browser } = await test.state()
    if (!offer) return [exposed.credential_issuer, '--configuration', configuration]
    const [link] = browser.urls
    assert.ok(link, 'the module shows no offer')
    await test.markVisited(link)
    return [link]
  }

  return {
    name: ['issuance', format, flow, offer].filter(Boolean).join('/'),
    planName: 'oid4vci-1_0-wallet-haip-test-plan',
    variant: { credential_format: format, vci_authorization_code_flow_variant: flow, vci_credential_offer_variant: offer },
    moduleVariants: ['vci_credential_issuance_mode', 'vci_credential_encryption'],
    config: {
      server: { jwks: { keys: [signingJwk(issuers.party('Authorization server'))] } },
      client: { client_id: CLIENT_ID, redirect_uri: redirectUri },
      credential: { signing_jwk: signingJwk(backdate(signer, issuers.root)) },
      client_attestation: { issuer: ATTESTER, trust_anchor: providers.root.chainPem, key_attestation_trust_anchor_pem: providers.root.chainPem },
      vci: { credential_offer_endpoint: 'haip-vci://', credential_configuration_id: configuration },
      maxWaitForAdditionalRequestSeconds: LINGER_SECONDS,
    },

    prepare: (wallet) => wallet.trust(issuers.root.chainPem, ['issuer']),

    async drive(wallet, test, module) {
      const outcome = await outcomeOf(wallet.call(
        'accept', ...(await whatToAccept(test)), '--yes', '--follow-redirects', ...NETWORK_FLAGS,
        '--client-id', CLIENT_ID,
        '--redirect-uri', redirectUri,
        '--attestation-issuer', ATTESTER,
        '--attestation-key', await wallet.file('attester.key', attester.pem),
        '--attestation-chain', await wallet.file('attester.pem', attester.chainPem),
        ...(module.variant.vci_credential_encryption === 'encrypted' ? ['--encrypt'] : []),
      ))
      checkOutcome(outcome, module, REFUSALS)
      if (!outcome.refusal) assert.ok(outcome.output.credentials.length > 0, 'the wallet stored no credential')
    },
  }
}

export const issuancePlans = (suite) => Object.keys(CONFIGURATIONS).flatMap((format) => STARTS.map((start) => planFor(suite, format, start)))
