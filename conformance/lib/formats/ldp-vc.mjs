// W3C credentials with Data Integrity proofs, through Digital Bazaar's libraries. Nothing is fetched.
import assert from 'node:assert/strict'
import * as bbs from '@digitalbazaar/bbs-2023-cryptosuite'
import * as Bls12381Multikey from '@digitalbazaar/bls12-381-multikey'
import { contexts as credentialsContexts } from '@digitalbazaar/credentials-context'
import { DataIntegrityProof } from '@digitalbazaar/data-integrity'
import dataIntegrityContext from '@digitalbazaar/data-integrity-context'
import * as EcdsaMultikey from '@digitalbazaar/ecdsa-multikey'
import { cryptosuite as ecdsaRdfc } from '@digitalbazaar/ecdsa-rdfc-2019-cryptosuite'
import * as ecdsaSd from '@digitalbazaar/ecdsa-sd-2023-cryptosuite'
import * as Ed25519Multikey from '@digitalbazaar/ed25519-multikey'
import { Ed25519Signature2020, suiteContext } from '@digitalbazaar/ed25519-signature-2020'
import { cryptosuite as eddsaRdfc } from '@digitalbazaar/eddsa-rdfc-2022-cryptosuite'
import multikeyContext from '@digitalbazaar/multikey-context'
import * as vc from '@digitalbazaar/vc'
import { didOf } from '../keys.mjs'
import { PERSON } from '../person.mjs'

const V1 = 'https://www.w3.org/2018/credentials/v1'
const V2 = 'https://www.w3.org/ns/credentials/v2'
export const VOCAB = 'https://conformance.example/vocab#'
const CONTEXTS = new Map([credentialsContexts, dataIntegrityContext.contexts, multikeyContext.contexts, suiteContext.contexts].flatMap((map) => [...map]))

const ed25519 = () => Ed25519Multikey.generate()
const ecdsa = (curve) => () => EcdsaMultikey.generate({ curve })
const bls = () => Bls12381Multikey.generateBbsKeyPair({ algorithm: 'BBS-BLS12-381-SHA-256' })
const plain = (cryptosuite) => (signer) => new DataIntegrityProof({ signer, cryptosuite })
const selective = (library) => (signer) =>
  new DataIntegrityProof({ signer, cryptosuite: library.createSignCryptosuite({ mandatoryPointers: ['/issuer', '/validFrom'] }) })

/** For each suite: the issuer's key, how it signs, and the algorithm that the holder's key must have. */
const SUITES = {
  'eddsa-rdfc-2022': { generate: ed25519, sign: plain(eddsaRdfc), holderAlg: 'EdDSA' },
  'ecdsa-rdfc-2019': { generate: ecdsa('P-256'), sign: plain(ecdsaRdfc), holderAlg: 'ES256' },
  Ed25519Signature2020: { generate: ed25519, sign: (signer) => new Ed25519Signature2020({ signer }), holderAlg: 'EdDSA', model: V1 },
  'ecdsa-sd-2023': { generate: ecdsa('P-256'), sign: selective(ecdsaSd), holderAlg: 'ES256' },
  'bbs-2023': { generate: bls, sign: selective(bbs), holderAlg: 'EdDSA' },
}
export const SUITE_NAMES = Object.keys(SUITES)

// Base proofs do not pass these, only derived ones.
const verifyingSuites = () => [
  new Ed25519Signature2020(),
  ...[eddsaRdfc, ecdsaRdfc, ecdsaSd.createVerifyCryptosuite(), bbs.createVerifyCryptosuite()].map((cryptosuite) => new DataIntegrityProof({ cryptosuite })),
]

function didKeyDocument(url) {
  const did = didOf(url)
  const publicKeyMultibase = did.slice('did:key:'.length)
  const id = `${did}#${publicKeyMultibase}`
  const method = { '@context': multikeyContext.CONTEXT_URL, id, type: 'Multikey', controller: did, publicKeyMultibase }
  const document = { '@context': ['https://www.w3.org/ns/did/v1'], id: did, verificationMethod: [method], assertionMethod: [id], authentication: [id] }
  return { [id]: method, [did]: document }[url]
}

async function documentLoader(url) {
  const document = url.startsWith('did:key:') ? didKeyDocument(url) : CONTEXTS.get(url)
  if (!document) throw new Error(`no document for ${url}`)
  return { documentUrl: url, contextUrl: null, document }
}

function assertVerified({ verified, error, credentialResults = [] }) {
  const errors = [error, ...credentialResults.map((result) => result.error)].flatMap((each) => each?.errors ?? each ?? [])
  assert.ok(verified, `Digital Bazaar refuses it: ${errors.map((each) => `${each.message} ${JSON.stringify(each.details ?? '')}`).join('; ')}`)
}

/** Verifies a presentation with all its credentials, and returns the DID URL of the key that signed it. */
export async function verifyLdpPresentation(presentation, { nonce, audience }) {
  assertVerified(await vc.verify({ presentation, challenge: nonce, domain: audience, suite: verifyingSuites(), documentLoader }))
  assert.equal(presentation.holder, didOf(presentation.proof.verificationMethod), 'the presentation is signed by its holder')
  return presentation.proof.verificationMethod
}

/** Serves a context of the issuer's own, which the wallet has to fetch. Returns its URL and a count of the fetches. */
export function serveContext({ app, url }) {
  const served = { url: `${url}/context`, fetches: 0 }
  CONTEXTS.set(served.url, { '@context': { '@vocab': VOCAB } })
  app.get('/context', (_request, response) => {
    served.fetches += 1
    response.type('application/ld+json').send(JSON.stringify(CONTEXTS.get(served.url)))
  })
  return served
}

/** With `bound: false` the credential names no subject, and is presented bare. */
export async function ldpVc(suite, { bound = true, context = { '@vocab': VOCAB }, name = 'PersonCredential' } = {}) {
  const { generate, sign, holderAlg, model = V2 } = SUITES[suite]
  const key = await generate()
  const issuer = `did:key:${key.publicKeyMultibase}`
  Object.assign(key, { controller: issuer, id: `${issuer}#${key.publicKeyMultibase}` })
  const format = 'ldp_vc'
  const type = ['VerifiableCredential', name]
  return {
    format,
    holderAlgs: [holderAlg],
    metadata: {
      format,
      credential_definition: { '@context': [model], type },
      credential_signing_alg_values_supported: [suite],
      ...(bound && { cryptographic_binding_methods_supported: ['did:key'] }),
    },
    query: (paths) => ({
      format,
      meta: { type_values: [['https://www.w3.org/2018/credentials#VerifiableCredential', `${VOCAB}${name}`]] },
      claims: paths.map((path) => ({ path: ['credentialSubject', ...path] })),
      ...(!bound && { require_cryptographic_holder_binding: false }),
    }),

    issue({ did }) {
      const credential = {
        '@context': [model, context],
        type,
        issuer,
        [model === V1 ? 'issuanceDate' : 'validFrom']: '2024-01-01T00:00:00Z',
        credentialSubject: { ...(bound && { id: did }), ...PERSON },
      }
      return vc.issue({ credential, suite: sign(key.signer()), documentLoader })
    },

    async verify(presented, binding) {
      if (bound) await verifyLdpPresentation(presented, binding)
      else assertVerified(await vc.verifyCredential({ credential: presented, suite: verifyingSuites(), documentLoader }))
      const [credential, ...others] = bound ? [presented.verifiableCredential].flat() : [presented]
      assert.equal(others.length, 0, 'further credentials in the presentation')
      assert.equal(credential.issuer, issuer)
      const { id, ...claims } = credential.credentialSubject
      assert.equal(id, presented.holder, 'the subject is the holder')
      return { claims, holder: id, credential }
    },
  }
}
