// The HAIP presentation plan: the suite is the verifier, and a local issuer gives the wallet its credential.
import assert from 'node:assert/strict'
import { mdoc } from '../lib/formats/mdoc.mjs'
import { sdJwt } from '../lib/formats/sd-jwt.mjs'
import { obtain } from '../lib/issuer.mjs'
import { BASIC_PATHS } from '../lib/person.mjs'
import { createPki } from '../lib/pki.mjs'
import { hasEnded, until } from './api.mjs'
import { openRedirect, submit } from './browser.mjs'
import { checkOutcome, NETWORK_FLAGS, outcomeOf, signingJwk } from './parties.mjs'
import { pictureOf } from './picture.mjs'

const KINDS = {
  sd_jwt_vc: (pki) => sdJwt(pki.party('Issuer')),
  iso_mdl: (pki) => mdoc(pki),
}

const REFUSALS = {
  'invalid-request-object-signature': 'bad_signature',
  'mismatched-client-id': 'client_id_mismatch',
  'redirect-uri-with-direct-post': 'invalid_request',
  'missing-nonce': 'missing_parameter',
  'invalid-client-id-prefix': 'unsupported_client_id_prefix',
  'wrong-expected-origins': 'origin_mismatch',
  'unknown-transaction-data-type': 'unknown_transaction_data_type',
  'required-non-matching-credential': 'no_match',
}

const present = (wallet, request, ...flags) => outcomeOf(wallet.present(request, ...NETWORK_FLAGS, ...flags))

async function answerLink(suite, wallet, { urls: [link] }) {
  assert.ok(link, 'the module shows no request')
  const outcome = await present(wallet, link)
  if (outcome.output.redirect_uri) await openRedirect(suite, outcome.output.redirect_uri)
  // A request that the wallet cannot satisfy is answered with `access_denied`. An invalid one is not answered.
  return { ...outcome, responded: !outcome.refusal || outcome.output.error.code === 'no_match' }
}

/** Stands in for `navigator.credentials.get()`, which is rejected when the wallet has no response. */
async function answerDcApi(suite, wallet, { browserApiRequests: [call] }) {
  assert.ok(call, 'the module shows no request')
  const outcome = await present(wallet, JSON.stringify(call.request.digital), '--origin', suite.origin)
  const { dc_api_response: response, error } = outcome.output
  await submit(suite, call.submitUrl, JSON.stringify(response ?? { exception: { name: error.code, message: error.message } }))
  return { ...outcome, responded: Boolean(response) }
}

const RESPONSE_MODES = { 'direct_post.jwt': answerLink, 'dc_api.jwt': answerDcApi }

/** A module that has had no response waits for a picture of the error, and then ends as REVIEW. */
async function showRefusal(test, refusal) {
  const { upload } = await until('the module to end or to ask for a picture', async () => {
    if (hasEnded(await test.info())) return {}
    return (await test.log()).find((entry) => entry.upload)
  })
  if (upload) await test.upload(upload, pictureOf(refusal))
}

function planFor(suite, format, responseMode) {
  const issuers = createPki('Issuer root')
  const verifiers = createPki('Verifier root')
  const kind = KINDS[format](issuers)
  const jwksOf = (name) => ({ keys: [signingJwk(verifiers.party(name))] })

  return {
    name: `presentation/${format}/${responseMode}`,
    planName: 'oid4vp-1final-wallet-haip-test-plan',
    variant: { credential_format: format, response_mode: responseMode },
    moduleVariants: ['request_method'],
    config: {
      server: { authorization_endpoint: 'haip-vp://' },
      client: {
        jwks: jwksOf('Verifier'),
        dcql: { credentials: [{ id: 'person', ...kind.query(BASIC_PATHS) }] },
        authorization_encrypted_response_alg: 'ECDH-ES',
        authorization_encrypted_response_enc: 'A128GCM',
      },
      client2: { jwks: jwksOf('Second verifier') },
      credential: { trust_anchor_pem: issuers.root.chainPem, status_list_trust_anchor_pem: issuers.root.chainPem },
    },

    async prepare(wallet) {
      await wallet.trust(issuers.root.chainPem, ['issuer'])
      await wallet.trust(verifiers.root.chainPem, ['verifier'])
      await obtain(wallet, kind)
    },

    async drive(wallet, test, module) {
      const { browser } = await test.state()
      const outcome = await RESPONSE_MODES[responseMode](suite, wallet, browser)
      checkOutcome(outcome, module, REFUSALS)
      if (outcome.refusal && !outcome.responded) await showRefusal(test, outcome.refusal)
    },
  }
}

export const presentationPlans = (suite) =>
  Object.keys(KINDS).flatMap((format) => Object.keys(RESPONSE_MODES).map((responseMode) => planFor(suite, format, responseMode)))
