// A throwaway P-256 certificate authority, made with the openssl command.
import { execFileSync } from 'node:child_process'
import { X509Certificate } from 'node:crypto'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { newKey } from './keys.mjs'
import { HOST } from './server.mjs'

function certify(name, extensions, authority) {
  const key = newKey()
  const cwd = mkdtempSync(join(tmpdir(), 'holdfast-pki-'))
  try {
    const files = { key: key.pem, config: '', ...(authority && { CA: authority.chainPem, CAkey: authority.pem }) }
    for (const [file, content] of Object.entries(files)) writeFileSync(join(cwd, file), content)
    const chainPem = execFileSync('openssl', [
      'req', '-x509', '-days', '400', '-subj', `/C=NL/CN=${name}`,
      ...Object.keys(files).flatMap((file) => [`-${file}`, file]),
      ...[...extensions, 'subjectKeyIdentifier=hash'].flatMap((extension) => ['-addext', extension]),
    ], { cwd, encoding: 'utf8' })
    const certificate = new X509Certificate(chainPem)
    return { ...key, chainPem, certificate, x5c: [certificate.raw.toString('base64')] }
  } finally {
    rmSync(cwd, { recursive: true })
  }
}

// ISO 18013-5 Annex B asks for both. Nothing fetches them.
const CONTACTS = ['issuerAltName=URI:https://conformance.example', 'crlDistributionPoints=URI:https://conformance.example/crl']

export function createPki(name = 'Conformance root') {
  const root = certify(name, ['basicConstraints=critical,CA:TRUE,pathlen:0', 'keyUsage=critical,keyCertSign,cRLSign', ...CONTACTS])
  const leaf = (subject, ...extensions) =>
    certify(subject, ['keyUsage=critical,digitalSignature', 'authorityKeyIdentifier=keyid', ...extensions], root)
  return {
    root,
    /** A signer for a party on the loopback host. */
    party: (subject) => leaf(subject, `subjectAltName=DNS:${HOST},IP:${HOST}`),
    documentSigner: () => leaf('Document signer', 'extendedKeyUsage=critical,1.0.18013.5.1.2', ...CONTACTS),
    /** The public key of a chain's leaf, which this root must have signed. */
    trustedKey([first]) {
      const certificate = new X509Certificate(typeof first === 'string' ? Buffer.from(first, 'base64') : first)
      if (!certificate.checkIssued(root.certificate) || !certificate.verify(root.certificate.publicKey)) {
        throw new Error('the certificate is not under the anchor')
      }
      return certificate.publicKey
    },
  }
}
