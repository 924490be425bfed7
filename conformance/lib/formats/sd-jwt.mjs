// SD-JWT VC through @sd-jwt/core.
import assert from 'node:assert/strict'
import { createHash, randomBytes, sign, verify } from 'node:crypto'
import { SDJwtInstance } from '@sd-jwt/core'
import { now, publicKeyOf, resolveDidUrl, YEAR_SECONDS } from '../keys.mjs'
import { PERSON } from '../person.mjs'

const ENVELOPE = ['iss', 'jti', 'iat', 'exp', 'vct', 'cnf', 'status']
const ecdsa = (key) => ({ key, dsaEncoding: 'ieee-p1363' })

export const hasher = (data, alg) => createHash(alg.replace('-', '')).update(typeof data === 'string' ? data : Buffer.from(data)).digest()

function verifies(jwk, data, signature) {
  return verify(jwk.kty === 'OKP' ? null : 'sha256', Buffer.from(data), ecdsa(publicKeyOf(jwk)), Buffer.from(signature, 'base64url'))
}

/** A disclosure frame that hides every member and array element, at every depth. */
function hideAll(value) {
  const children = Object.entries(value).filter(([, child]) => child !== null && typeof child === 'object')
  return {
    _sd: Array.isArray(value) ? [...value.keys()] : Object.keys(value),
    ...Object.fromEntries(children.map(([name, child]) => [name, hideAll(child)])),
  }
}

/** `signer` has an `x5c` chain or a DID. */
export function sdJwt(signer, { format = 'dc+sd-jwt', vct = 'urn:example:person', claims = PERSON } = {}) {
  const library = new SDJwtInstance({
    hasher,
    signAlg: 'ES256',
    saltGenerator: () => randomBytes(16).toString('base64url'),
    signer: (data) => sign('sha256', Buffer.from(data), ecdsa(signer.privateKey)).toString('base64url'),
    verifier: (data, signature) => verifies(signer.jwk, data, signature),
    kbVerifier: async (data, signature, { cnf }) => verifies(cnf.jwk ?? (await resolveDidUrl(cnf.kid)), data, signature),
  })
  return {
    format,
    metadata: { format, vct, cryptographic_binding_methods_supported: ['jwk'], credential_signing_alg_values_supported: ['ES256'] },
    query: (paths) => ({ format, meta: { vct_values: [vct] }, claims: paths.map((path) => ({ path })) }),

    issue({ jwk, cnf = jwk && { jwk }, issuer, status }) {
      const payload = { iss: signer.did ?? issuer, iat: now(), exp: now() + YEAR_SECONDS, vct, cnf, status, ...claims }
      return library.issue(payload, hideAll(claims), { header: { typ: format, ...(signer.did ? { kid: signer.kid } : { x5c: signer.x5c }) } })
    },

    async verify(presentation, { nonce, audience }) {
      const { payload, kb } = await library.verify(presentation, { keyBindingNonce: nonce })
      assert.equal(kb.payload.aud, audience, 'the audience of the key-binding JWT')
      const subject = Object.entries(payload).filter(([name]) => !ENVELOPE.includes(name))
      return { claims: Object.fromEntries(subject), holder: payload.cnf, keyBinding: kb.payload }
    },
  }
}
