// Starts Keycloak on loopback with an in-memory database.
import { spawn } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { join } from 'node:path'
import { freePort, HOST } from '../lib/server.mjs'

const START_TIMEOUT_MS = 480_000
const FEATURES = ['oid4vc-vci', 'oid4vc-vci-preauth-code', 'oid4vc-vci-rest-credential-offer']
// No cluster, no files, and no SSSD provider, which would look for the system's D-Bus.
const ISOLATION = ['--cache=local', '--db=dev-mem', '--spi-storage--sssd--enabled=false']

export async function startKeycloak(home) {
  const port = await freePort()
  const admin = { username: 'admin', password: randomUUID() }
  const env = { ...process.env, KC_BOOTSTRAP_ADMIN_USERNAME: admin.username, KC_BOOTSTRAP_ADMIN_PASSWORD: admin.password }
  const flags = [`--http-host=${HOST}`, `--http-port=${port}`, `--features=${FEATURES.join()}`, ...ISOLATION]
  const child = spawn(join(home, 'bin/kc.sh'), ['start-dev', ...flags], { env, detached: true, stdio: ['ignore', 'pipe', 'pipe'] })
  // kc.sh starts Java as its child, so the signal goes to the process group.
  const stop = () => child.exitCode === null && child.signalCode === null && process.kill(-child.pid)
  process.once('exit', stop)
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(1))

  let log = ''
  await new Promise((resolve, reject) => {
    const fail = (why) => reject(new Error(`Keycloak ${why}:\n${log.slice(-2000)}`))
    setTimeout(fail, START_TIMEOUT_MS, 'did not start in time').unref()
    child.once('exit', (code) => fail(`exited with ${code}`))
    for (const stream of [child.stdout, child.stderr]) {
      stream.on('data', (chunk) => {
        log += chunk
        if (process.env.CONFORMANCE_DEBUG) process.stderr.write(chunk)
        if (log.includes('Listening on:')) resolve()
      })
    }
  })
  return { url: `http://${HOST}:${port}`, admin, stop }
}
