// Keys, DIDs and JWTs for the peers. Signatures are made and checked by jose.
import { createPublicKey, generateKeyPairSync } from 'node:crypto'
import * as EcdsaMultikey from '@digitalbazaar/ecdsa-multikey'
import * as Ed25519Multikey from '@digitalbazaar/ed25519-multikey'
import { decodeProtectedHeader, jwtVerify, SignJWT } from 'jose'

export const now = () => Math.floor(Date.now() / 1000)
export const YEAR_SECONDS = 365 * 86_400
export const base64urlJson = (value) => Buffer.from(JSON.stringify(value)).toString('base64url')
export const publicKeyOf = (jwk) => createPublicKey({ key: jwk, format: 'jwk' })
export const didOf = (didUrl) => didUrl.split('#')[0]

/** A new P-256 key. */
export function newKey() {
  const { privateKey, publicKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' })
  return { privateKey, jwk: publicKey.export({ format: 'jwk' }), pem: privateKey.export({ type: 'pkcs8', format: 'pem' }) }
}

/** A P-256 key, by default a new one, with its did:key. */
export async function newDidKey(key = newKey()) {
  const { publicKeyMultibase } = await EcdsaMultikey.fromJwk({ jwk: key.jwk })
  const did = `did:key:${publicKeyMultibase}`
  return { ...key, did, kid: `${did}#${publicKeyMultibase}` }
}

/** The public JWK that a did:key or did:jwk URL names. A fragment that the document lacks is an error. */
export async function resolveDidUrl(didUrl) {
  const [, method, id, fragment] = /^did:(key|jwk):([\w-]+)#(.+)$/.exec(didUrl) ?? []
  if (method === 'jwk' && fragment === '0') return JSON.parse(Buffer.from(id, 'base64url'))
  if (method !== 'key' || fragment !== id) throw new Error(`no verification method ${didUrl}`)
  const multikey = id.startsWith('z6Mk') ? Ed25519Multikey : EcdsaMultikey
  const { kty, crv, x, y } = await multikey.toJwk({ keyPair: await multikey.from({ type: 'Multikey', publicKeyMultibase: id }) })
  return { kty, crv, x, ...(y && { y }) }
}

export const signJwt = (key, header, payload) => new SignJWT(payload).setProtectedHeader({ alg: 'ES256', ...header }).sign(key.privateKey)

/** Verifies a JWT under the DID URL in its `kid`, or else the `jwk` in its header. `options` are jose's. */
export async function verifyJwt(jwt, options) {
  const { kid, jwk: embedded } = decodeProtectedHeader(jwt)
  const did = kid?.startsWith('did:') ? didOf(kid) : undefined
  const jwk = did ? await resolveDidUrl(kid) : embedded
  if (!jwk) throw new Error('the JWT names no key')
  const { protectedHeader: header, payload } = await jwtVerify(jwt, publicKeyOf(jwk), options)
  return { header, payload, jwk, did }
}
