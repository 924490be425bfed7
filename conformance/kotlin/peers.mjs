// Starts the peers, and runs the Kotlin program against them.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { startPeer } from '../credo/lib/control.mjs'
import { attesters, SD_JWT } from '../haip/parties.mjs'
import { startIssuer } from '../lib/issuer.mjs'
import { versionOf } from '../lib/suite.mjs'

const logo = { uri: `data:image/svg+xml;base64,${btoa('<svg xmlns="http://www.w3.org/2000/svg"/>')}` }
const display = [{ name: 'Person', locale: 'en', logo }, { name: 'Persoon', locale: 'nl', logo }]
const kind = { ...SD_JWT, metadata: { ...SD_JWT.metadata, credential_metadata: { display } } }

// Credo asks for no attestations, and gives no refresh token or picture.
const { offer } = await startIssuer(kind, { attesters, walletAttestation: true, keyAttestation: true, dpop: true, refresh: true })
const attester = attesters.party('Wallet provider')
const credo = await startPeer()
const env = {
  ...process.env,
  CREDO_URL: credo.url,
  CREDO_VERSION: versionOf('@credo-ts/core', new URL('../credo/', import.meta.url)),
  ATTESTED_OFFER: offer,
  ATTESTER_KEY: attester.privateKey.export({ type: 'pkcs8', format: 'der' }).toString('base64'),
  ATTESTER_CERTIFICATE: attester.x5c[0],
}
try {
  const java = spawn('java', [`-Djna.library.path=${env.BINDINGS}`, 'MainKt', ...process.argv.slice(2)], { env, stdio: 'inherit' })
  const [status] = await once(java, 'exit')
  process.exitCode = status ?? 1
} finally {
  credo.stop()
}
