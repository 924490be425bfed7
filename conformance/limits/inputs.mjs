// Credentials and other inputs of a chosen size.
import { createHash, createPrivateKey, generateKeyPairSync, randomBytes, sign } from 'node:crypto'
import { deflateSync } from 'node:zlib'
import { createPki } from '../lib/pki.mjs'

export const TYPE = 'org.example.person'

const base64url = (value) => Buffer.from(JSON.stringify(value)).toString('base64url')
const sha256 = (bytes) => createHash('sha256').update(bytes).digest()
const signed = (bytes, key) => sign('sha256', bytes, { key, dsaEncoding: 'ieee-p1363' })

const issuer = generateKeyPairSync('ec', { namedCurve: 'P-256' })
const ISSUER_JWK = issuer.publicKey.export({ format: 'jwk' })
const ISSUER = `did:jwk:${base64url(ISSUER_JWK)}`
const documentSigner = createPki().documentSigner()

export const times = (count, make) => Array.from({ length: count }, (_, index) => make(index))
export const numbered = (count) => Object.fromEntries(times(count, (index) => [`c${index}`, index]))
export const nested = (depth, wrap = (inner) => ({ a: inner })) => times(depth, () => 0).reduce(wrap, 1)
export const portrait = (bytes) => Buffer.concat([Buffer.from([0xff, 0xd8, 0xff]), randomBytes(bytes - 3)])

export function jwt(typ, claims) {
  const input = `${base64url({ alg: 'ES256', typ, kid: `${ISSUER}#0` })}.${base64url({ iss: ISSUER, iat: Math.floor(Date.now() / 1000), ...claims })}`
  return `${input}.${signed(Buffer.from(input), issuer.privateKey).toString('base64url')}`
}

/** Each of `claims` is a disclosure, and a Buffer becomes a `data:` URI. */
export function sdJwt(claims, { jwk, plain } = {}) {
  const text = (value) => (Buffer.isBuffer(value) ? `data:image/jpeg;base64,${value.toString('base64')}` : value)
  const disclosures = Object.entries(claims).map(([name, value]) => base64url([randomBytes(16).toString('base64url'), name, text(value)]))
  const _sd = disclosures.map((disclosure) => sha256(disclosure).toString('base64url'))
  return [jwt('dc+sd-jwt', { vct: TYPE, _sd, ...(jwk && { cnf: { jwk } }), ...plain }), ...disclosures, ''].join('~')
}

class Tagged {
  constructor(tag, value) {
    Object.assign(this, { tag, value })
  }
}

function head(major, count) {
  const width = count < 24 ? 0 : [1, 2, 4].find((bytes) => count < 256 ** bytes)
  const bytes = Buffer.alloc(1 + width, (major << 5) | (width ? 24 + Math.log2(width) : count))
  if (width) bytes.writeUIntBE(count, 1, width)
  return bytes
}

/** Just the CBOR that an mdoc needs, with none of the limits that a library would set. */
function cbor(value) {
  if (typeof value === 'number') return value < 0 ? head(1, -1 - value) : head(0, value)
  if (typeof value === 'string') return Buffer.concat([head(3, Buffer.byteLength(value)), Buffer.from(value)])
  if (Buffer.isBuffer(value)) return Buffer.concat([head(2, value.length), value])
  if (value instanceof Tagged) return Buffer.concat([head(6, value.tag), cbor(value.value)])
  if (Array.isArray(value)) return Buffer.concat([head(4, value.length), ...value.map(cbor)])
  const entries = value instanceof Map ? [...value] : Object.entries(value)
  return Buffer.concat([head(5, entries.length), ...entries.flat().map(cbor)])
}

export function mdoc(claims, { jwk = ISSUER_JWK } = {}) {
  const embedded = (value) => new Tagged(24, cbor(value))
  const date = (offset) => new Tagged(0, new Date(Date.now() + offset).toISOString().replace(/\.\d+/, ''))
  const items = Object.entries(claims).map(([elementIdentifier, elementValue], digestID) =>
    embedded({ digestID, random: randomBytes(16), elementIdentifier, elementValue }))
  const payload = cbor(embedded({
    version: '1.0',
    digestAlgorithm: 'SHA-256',
    valueDigests: { [TYPE]: new Map(items.map((item, id) => [id, sha256(cbor(item))])) },
    deviceKeyInfo: { deviceKey: new Map([[1, 2], [-1, 1], [-2, Buffer.from(jwk.x, 'base64url')], [-3, Buffer.from(jwk.y, 'base64url')]]) },
    docType: TYPE,
    validityInfo: { signed: date(0), validFrom: date(0), validUntil: date(86_400_000) },
  }))
  const header = cbor(new Map([[1, -7]]))
  const signature = signed(cbor(['Signature1', header, Buffer.alloc(0), payload]), createPrivateKey(documentSigner.pem))
  const issuerAuth = [header, new Map([[33, documentSigner.certificate.raw]]), payload, signature]
  return cbor({ nameSpaces: { [TYPE]: items }, issuerAuth }).toString('base64url')
}

/** Its proof is well formed and false: canonicalisation comes before the signature is checked. */
export const jsonLd = (subject) => JSON.stringify({
  '@context': ['https://www.w3.org/ns/credentials/v2', { '@vocab': 'https://vocabulary.example/#' }],
  type: ['VerifiableCredential'],
  issuer: ISSUER,
  credentialSubject: subject,
  proof: {
    type: 'DataIntegrityProof',
    cryptosuite: 'ecdsa-rdfc-2019',
    verificationMethod: `${ISSUER}#0`,
    proofPurpose: 'assertionMethod',
    proofValue: `z${'3'.repeat(87)}`,
  },
})

/** Twin blank nodes with equal children, which only trying every order tells apart. */
export const twins = (children) => ({ twins: times(2, () => ({ child: times(children, () => ({ a: 1 })) })) })

export const statusList = (uri, bytes) =>
  jwt('statuslist+jwt', { sub: uri, status_list: { bits: 1, lst: deflateSync(Buffer.alloc(bytes)).toString('base64url') } })

/** A white PNG. */
export function image(width, height) {
  const crcOf = (bytes) => ~bytes.reduce((crc, byte) => times(8, () => 0).reduce((bits) => (bits >>> 1) ^ (bits & 1 ? 0xedb88320 : 0), crc ^ byte), -1)
  const word = (number) => Buffer.from(new Uint32Array([number]).buffer).reverse()
  const chunk = (name, ...parts) => {
    const body = Buffer.concat([Buffer.from(name), ...parts])
    return Buffer.concat([word(body.length - 4), body, word(crcOf(body))])
  }
  const row = Buffer.alloc(1 + width, 0xff).fill(0, 0, 1)
  return Buffer.concat([
    Buffer.from('89504e470d0a1a0a', 'hex'),
    chunk('IHDR', word(width), word(height), Buffer.from([8, 0, 0, 0, 0])),
    chunk('IDAT', deflateSync(Buffer.concat(times(height, () => row)))),
    chunk('IEND'),
  ])
}

export const dcql = (count, format = 'dc+sd-jwt', claims = ['c0']) => ({
  credentials: times(count, (index) => ({
    id: `q${index}`,
    format,
    meta: format === 'mso_mdoc' ? { doctype_value: TYPE } : { vct_values: [TYPE] },
    claims: claims.map((name) => ({ path: format === 'mso_mdoc' ? [TYPE, name] : [name] })),
  })),
})
