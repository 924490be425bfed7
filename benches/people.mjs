// Many distinct SD-JWT VCs, a tenth of them of the type that the query asks for.
import { createHash, generateKeyPairSync, randomBytes, sign } from 'node:crypto'
import { CLAIMS, vct } from '../conformance/credo/lib/catalog.mjs'

const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url')
const { privateKey, publicKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' })
const jwk = publicKey.export({ format: 'jwk' })
const iss = `did:jwk:${encode(jwk)}`

/** Each as a token, and as the dcql package wants it described. */
export function people(count) {
  return Array.from({ length: count }, (_, index) => {
    const claims = { ...CLAIMS, given_name: `Person ${index}` }
    const disclosures = Object.entries(claims).map((claim) => encode([randomBytes(16).toString('base64url'), ...claim]))
    const plain = { iss, vct: vct(index % 10 === 0 ? 'person' : `other-${index % 10}`), cnf: { jwk } }
    const digests = disclosures.map((disclosure) => createHash('sha256').update(disclosure).digest('base64url'))
    const signed = `${encode({ alg: 'ES256', typ: 'dc+sd-jwt', kid: `${iss}#0` })}.${encode({ ...plain, _sd: digests.sort() })}`
    const signature = sign('sha256', Buffer.from(signed), { key: privateKey, dsaEncoding: 'ieee-p1363' }).toString('base64url')
    return {
      token: [`${signed}.${signature}`, ...disclosures, ''].join('~'),
      described: { credential_format: 'dc+sd-jwt', vct: plain.vct, claims: { ...plain, ...claims }, cryptographic_holder_binding: true },
    }
  })
}
