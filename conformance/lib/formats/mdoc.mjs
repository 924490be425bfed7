// ISO mdoc through @owf/mdoc.
import assert from 'node:assert/strict'
import { createHash, createPrivateKey, randomBytes, sign, verify, X509Certificate } from 'node:crypto'
import { CoseKey, DateOnly, DeviceKey, Issuer, SessionTranscript, SignatureAlgorithm, Verifier } from '@owf/mdoc'
import { publicKeyOf, YEAR_SECONDS } from '../keys.mjs'
import { PERSON } from '../person.mjs'

export const NAMESPACE = 'org.example.person'
const ELEMENTS = { ...PERSON, birth_date: new DateOnly(PERSON.birth_date), portrait: new Uint8Array(randomBytes(20_000)) }
const ecdsa = (key) => ({ key, dsaEncoding: 'ieee-p1363' })
const bytes = (buffer) => new Uint8Array(buffer)

/** The cryptography that the library leaves to its caller. */
function contextFor(pki) {
  return {
    crypto: {
      random: (length) => bytes(randomBytes(length)),
      digest: (input) => bytes(createHash(input.digestAlgorithm.replace('-', '')).update(input.bytes).digest()),
    },
    cose: {
      sign1: {
        sign: async ({ toBeSigned, key }) => bytes(sign('sha256', toBeSigned, ecdsa(createPrivateKey({ key: key.jwk, format: 'jwk' })))),
        verify: async ({ toBeVerified, key, signature }) => verify('sha256', toBeVerified, ecdsa(publicKeyOf(key.jwk)), signature),
      },
    },
    x509: {
      getSubjectNameField: ({ certificate, field }) => [new X509Certificate(certificate).toLegacyObject().subject[field] ?? []].flat(),
      getPublicKey: async ({ certificate }) => CoseKey.fromJwk(new X509Certificate(certificate).publicKey.export({ format: 'jwk' })),
      verifyCertificateChain({ x5chain }) {
        pki.trustedKey(x5chain)
        return { chain: [...x5chain, bytes(pki.root.certificate.raw)] }
      },
      getCertificateData({ certificate }) {
        const { validFrom, validTo } = new X509Certificate(certificate)
        return { notBefore: new Date(validFrom), notAfter: new Date(validTo) }
      },
    },
  }
}

function transcript({ audience: clientId, nonce, responseUri, origin, jwkThumbprint, walletNonce }, context) {
  if (origin) return SessionTranscript.forOid4VpDcApi({ origin, nonce, jwkThumbprint }, context)
  if (!walletNonce) return SessionTranscript.forOid4Vp({ clientId, nonce, responseUri, jwkThumbprint }, context)
  return SessionTranscript.forOid4VpDraft18({ clientId, responseUri, verifierGeneratedNonce: nonce, mdocGeneratedNonce: walletNonce }, context)
}

export function mdoc(pki, { doctype = 'org.example.person.1', claims = ELEMENTS } = {}) {
  const format = 'mso_mdoc'
  const signer = pki.documentSigner()
  const context = contextFor(pki)
  return {
    format,
    doctype,
    metadata: { format, doctype, cryptographic_binding_methods_supported: ['cose_key'], credential_signing_alg_values_supported: [-7] },
    query: (paths) => ({ format, meta: { doctype_value: doctype }, claims: paths.map((path) => ({ path: [NAMESPACE, ...path] })) }),

    async issue({ jwk: { kty, crv, x, y } }) {
      const signed = new Date()
      const issuerSigned = await new Issuer(doctype, context).addIssuerNamespace(NAMESPACE, claims).sign({
        signingKey: signer.privateKey.export({ format: 'jwk' }),
        certificates: [bytes(signer.certificate.raw)],
        algorithm: SignatureAlgorithm.ES256,
        digestAlgorithm: 'SHA-256',
        deviceKeyInfo: { deviceKey: DeviceKey.fromJwk({ kty, crv, x, y }) },
        validityInfo: { signed, validFrom: signed, validUntil: new Date(signed.getTime() + 1000 * YEAR_SECONDS) },
      })
      return issuerSigned.encodedForOid4Vci
    },

    async verify(presentation, binding) {
      const { documents } = await Verifier.verifyDeviceResponse({
        deviceResponse: bytes(Buffer.from(presentation, 'base64url')),
        sessionTranscript: await transcript(binding, context),
        trustedCertificates: [{ issuance: [bytes(pki.root.certificate.raw)] }],
      }, context)
      assert.deepEqual(documents.map(({ document }) => document.docType), [doctype])
      const { issuerSigned } = documents[0].document
      return {
        claims: issuerSigned.getPrettyClaims(NAMESPACE),
        holder: issuerSigned.issuerAuth.mobileSecurityObject.deviceKeyInfo.deviceKey.jwk,
      }
    },
  }
}
