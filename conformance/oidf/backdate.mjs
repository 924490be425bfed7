// The suite rounds an mdoc's `signed` down to the hour, and ISO 18013-5 §9.3.1 wants its certificate valid by then.
import { execFileSync } from 'node:child_process'
import { X509Certificate } from 'node:crypto'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

const DAY_MS = 86_400_000

// Before OpenSSL 3.4, only `openssl ca` can set a start date.
const CONFIG = `
[ca]
default_ca = root
[root]
database = index
new_certs_dir = .
rand_serial = yes
default_md = sha256
copy_extensions = copy
policy = names
[names]
countryName = supplied
commonName = supplied
`

/** `signer`, certified again by `root` as of yesterday. */
export function backdate(signer, root) {
  const cwd = mkdtempSync(join(tmpdir(), 'holdfast-pki-'))
  const openssl = (...args) => execFileSync('openssl', args, { cwd, encoding: 'utf8', stdio: 'pipe' })
  try {
    const files = { config: CONFIG, index: '', leaf: signer.chainPem, key: signer.pem, root: root.chainPem, rootKey: root.pem }
    for (const [file, content] of Object.entries(files)) writeFileSync(join(cwd, file), content)
    const start = new Date(Date.now() - DAY_MS).toISOString().replace(/[-:T]|\.\d+/g, '')
    openssl('x509', '-x509toreq', '-in', 'leaf', '-key', 'key', '-copy_extensions', 'copy', '-out', 'request')
    const chainPem = openssl(
      'ca', '-batch', '-notext', '-config', 'config', '-cert', 'root', '-keyfile', 'rootKey', '-in', 'request', '-startdate', start, '-days', '30',
    )
    const certificate = new X509Certificate(chainPem)
    return { ...signer, chainPem, certificate, x5c: [certificate.raw.toString('base64')] }
  } finally {
    rmSync(cwd, { recursive: true })
  }
}
