// The cryptography that the @openid4vc libraries leave to their caller, done by jose.
import { randomBytes } from 'node:crypto'
import { clientAuthenticationNone, setGlobalConfig } from '@openid4vc/oauth2'
import { compactDecrypt, CompactEncrypt, compactVerify } from 'jose'
import { verifyLdpPresentation } from './formats/ldp-vc.mjs'
import { hasher } from './formats/sd-jwt.mjs'
import { newKey, publicKeyOf, resolveDidUrl, signJwt } from './keys.mjs'

setGlobalConfig({ allowInsecureUrls: true })

/** A key for others to encrypt to. */
export function newEncryptionKey() {
  const key = newKey()
  return { ...key, jwk: { ...key.jwk, use: 'enc', alg: 'ECDH-ES', kid: randomBytes(8).toString('hex') } }
}

export async function decrypt(jwe, key, contentEncryptionAlgorithms) {
  const { plaintext, protectedHeader } = await compactDecrypt(jwe, key.privateKey, { keyManagementAlgorithms: [key.jwk.alg], contentEncryptionAlgorithms })
  if (protectedHeader.kid !== key.jwk.kid) throw new Error('the JWE does not echo the kid of the key')
  return Buffer.from(plaintext).toString()
}

/** Signs with `key`, adding `header`. An `x5c` signer must be under `pki`. */
export function callbacksFor({ key, header: extra, pki }) {
  const jwkOf = {
    jwk: (signer) => signer.publicJwk,
    did: (signer) => resolveDidUrl(signer.didUrl),
    x5c: (signer) => pki.trustedKey(signer.x5c).export({ format: 'jwk' }),
  }
  return {
    hash: hasher,
    generateRandom: randomBytes,
    clientAuthentication: clientAuthenticationNone({ clientId: 'issuer' }),
    signJwt: async (_signer, { header, payload }) => ({ jwt: await signJwt(key, { ...header, ...extra }, payload), signerJwk: key.jwk }),
    async verifyJwt(signer, { compact }) {
      const signerJwk = await jwkOf[signer.method](signer)
      await compactVerify(compact, publicKeyOf(signerJwk))
      return { verified: true, signerJwk }
    },
    // The library has compared the challenge and the domain by now.
    async verifyDataIntegrityProof({ challenge, domain }, presentation) {
      const method = await verifyLdpPresentation(presentation, { nonce: challenge, audience: domain })
      return { verified: true, signerJwk: await resolveDidUrl(method) }
    },
    async encryptJwe({ publicJwk, alg, enc }, data) {
      const jwe = new CompactEncrypt(Buffer.from(data)).setProtectedHeader({ alg, enc, kid: publicJwk.kid })
      return { jwe: await jwe.encrypt(publicKeyOf(publicJwk)), encryptionJwk: publicJwk }
    },
  }
}
