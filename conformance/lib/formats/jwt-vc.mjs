// W3C credentials and presentations as JWTs (data model 1.1, section 6.3.1), through jose.
import assert from 'node:assert/strict'
import { randomUUID } from 'node:crypto'
import { now, signJwt, verifyJwt, YEAR_SECONDS } from '../keys.mjs'
import { PERSON } from '../person.mjs'

async function open(presentation, { nonce, audience }) {
  const { payload, did: holder } = await verifyJwt(presentation, { audience })
  assert.equal(payload.nonce, nonce, 'the nonce of the presentation')
  assert.ok(holder && payload.iss === holder, 'the presentation is signed by its iss')
  assert.equal(payload.vp.verifiableCredential.length, 1, 'credentials in the presentation')
  return { holder, jwt: payload.vp.verifiableCredential[0] }
}

/** `signer` has a DID. With `bound: false` the credential is bound to no key, and is presented bare. */
export function jwtVc(signer, { name = 'PersonCredential', claims = PERSON, bound = true } = {}) {
  const format = 'jwt_vc_json'
  const type = ['VerifiableCredential', name]
  return {
    format,
    metadata: {
      format,
      credential_definition: { type },
      ...(bound && { cryptographic_binding_methods_supported: ['did:key', 'did:jwk'] }),
      credential_signing_alg_values_supported: ['ES256'],
    },
    query: (paths) => ({
      format,
      meta: { type_values: [[name]] },
      claims: paths.map((path) => ({ path: ['credentialSubject', ...path] })),
      ...(!bound && { require_cryptographic_holder_binding: false }),
    }),

    issue({ did }) {
      const vc = { '@context': ['https://www.w3.org/2018/credentials/v1'], type, credentialSubject: { id: did, ...claims } }
      const payload = { iss: signer.did, sub: did, jti: `urn:uuid:${randomUUID()}`, nbf: now(), exp: now() + YEAR_SECONDS, vc }
      return signJwt(signer, { typ: 'JWT', kid: signer.kid }, payload)
    },

    async verify(presented, binding) {
      const { holder, jwt } = bound ? await open(presented, binding) : { jwt: presented }
      const credential = await verifyJwt(jwt, { issuer: signer.did, subject: holder })
      assert.equal(credential.did, signer.did, 'the signer of the credential')
      const { id, ...subject } = credential.payload.vc.credentialSubject
      return { claims: subject, holder: id }
    },
  }
}
