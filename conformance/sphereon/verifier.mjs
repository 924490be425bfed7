// An OpenID4VP draft 18 verifier on @sphereon/did-auth-siop and PEX. The library leaves HTTP and signatures to its caller.
import assert from 'node:assert/strict'
import { randomUUID } from 'node:crypto'
import { PassBy, PropertyTarget, RevocationVerification, RP, SupportedVersion } from '@sphereon/did-auth-siop'
import { calculateJwkThumbprint, decodeJwt, jwtVerify } from 'jose'
import { hasher } from '../lib/formats/sd-jwt.mjs'
import { newDidKey, publicKeyOf, signJwt, verifyJwt } from '../lib/keys.mjs'
import { listen } from '../lib/server.mjs'

const ALGS = ['ES256', 'EdDSA']
const PROOFS = { proof_type: ['Ed25519Signature2020'] }
// PEX knows the JWT formats only by their older names.
const FORMATS = {
  jwt_vc_json: { jwt_vc: { alg: ALGS }, jwt_vp: { alg: ALGS }, jwt_vc_json: { alg: ALGS }, jwt_vp_json: { alg: ALGS } },
  ldp_vc: { ldp_vc: PROOFS, ldp_vp: PROOFS },
  'vc+sd-jwt': { 'vc+sd-jwt': { 'sd-jwt_alg_values': ALGS, 'kb-jwt_alg_values': ALGS } },
}

function descriptorFor(id, { format, metadata }, names) {
  const paths = (tail) => (format === 'jwt_vc_json' ? [`$.vc.${tail}`, `$.${tail}`] : [`$.${tail}`])
  const constraints = metadata.vct
    ? {
        limit_disclosure: 'required',
        fields: [{ path: ['$.vct'], filter: { type: 'string', const: metadata.vct } }, ...names.map((name) => ({ path: paths(name) }))],
      }
    : {
        fields: [
          { path: paths('type'), filter: { type: 'array', contains: { const: metadata.credential_definition.type.at(-1) } } },
          ...names.map((name) => ({ path: paths(`credentialSubject.${name}`) })),
        ],
      }
  return { id, constraints }
}

/** SIOPv2: the subject is the issuer, and signs the token. It is a DID, or the thumbprint of `sub_jwk`. */
export async function verifyIdToken(jwt, audience) {
  const { sub, sub_jwk: jwk } = decodeJwt(jwt)
  const options = { audience, issuer: sub, requiredClaims: ['iat', 'exp', 'nonce'] }
  const { payload, did } = jwk ? await jwtVerify(jwt, publicKeyOf(jwk), options) : await verifyJwt(jwt, options)
  assert.equal(sub, jwk ? await calculateJwkThumbprint(jwk) : did)
  return payload
}

/** A form carries everything as text; the library wants JSON values. */
function decodeForm(form) {
  return Object.fromEntries(Object.entries(form).map(([name, value]) => [name, /^[[{]/.test(value) ? JSON.parse(value) : value]))
}

/**
 * Starts a verifier with one request for the claims `names` of each of `kinds`, signed by a did:key.
 * With a `subjectType` it asks for an ID token too.
 */
export async function startVerifier(kinds, names, { byValue = false, subjectType } = {}) {
  const { app, url } = await listen()
  const key = await newDidKey()
  const [nonce, state] = [randomUUID(), randomUUID()]
  const formats = Object.assign({}, ...kinds.map((kind) => FORMATS[kind.format]))
  const { jwt_vp_json: _unknownToPex, ...format } = formats
  const definition = { id: 'definition', format, input_descriptors: kinds.map((kind, index) => descriptorFor(`credential_${index}`, kind, names)) }
  const both = [PropertyTarget.AUTHORIZATION_REQUEST, PropertyTarget.REQUEST_OBJECT]

  /** Verifies a response. Resolves to the claims that arrived, by descriptor, and the ID token. */
  async function verify(form, expectedNonce = nonce) {
    const claims = []
    async function presentationVerificationCallback(presentation) {
      const attempts = await Promise.allSettled(kinds.map((kind) => kind.verify(presentation, { nonce: expectedNonce, audience: key.did })))
      attempts.forEach(({ value }, index) => value && (claims[index] = value.claims))
      return { verified: attempts.some(({ value }) => value), reason: attempts.map(({ reason }) => reason?.message).join('; ') }
    }
    const verified = await rp.verifyAuthorizationResponse(decodeForm(form), {
      correlationId: state,
      state,
      nonce: expectedNonce,
      presentationDefinitions: [{ definition, location: 'presentation_definition' }],
      verification: { presentationVerificationCallback },
    })
    return { claims, idToken: verified.idToken }
  }

  const rp = RP.builder({ requestVersion: SupportedVersion.SIOPv2_D12_OID4VP_D18 })
    .withClientId(key.did, both)
    .withClientIdScheme('did', both)
    .withScope(subjectType ? 'openid' : undefined)
    .withResponseType(subjectType ? ['vp_token', 'id_token'] : 'vp_token')
    .withResponseMode('direct_post')
    .withResponseUri(`${url}/response`)
    .withRequestBy(byValue ? PassBy.VALUE : PassBy.REFERENCE, byValue ? undefined : `${url}/request`)
    .withClientMetadata({
      passBy: PassBy.VALUE,
      client_name: 'Sphereon verifier',
      vp_formats: formats,
      subject_syntax_types_supported: [subjectType ?? 'did:key'],
    }, PropertyTarget.REQUEST_OBJECT)
    .withPresentationDefinition({ definition }, PropertyTarget.REQUEST_OBJECT)
    .withHasher(hasher)
    .withRevocationVerification(RevocationVerification.NEVER)
    .withCreateJwtCallback((_issuer, { header, payload }) => signJwt(key, header, payload))
    .withVerifyJwtCallback((_verifier, { raw }) => verifyIdToken(raw, key.did))
    .build()
  const uri = await rp.createAuthorizationRequestURI({ correlationId: state, nonce, state, jwtIssuer: { method: 'did', didUrl: key.kid, alg: 'ES256' } })

  const responses = []
  app.get('/request', (_request, response) => response.type('application/oauth-authz-req+jwt').send(uri.requestObjectJwt))
  app.post('/response', (request, response) => {
    responses.push(request.body)
    response.end()
  })
  return { request: uri.encodedUri, responses, verify, nonce, clientId: key.did }
}
