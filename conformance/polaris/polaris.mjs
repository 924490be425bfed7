// polaris-oid4vp through its own command line: the program named by POLARIS, one process for each request.
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { promisify } from 'node:util'
import { freePort, HOST } from '../lib/server.mjs'

const LIFETIME_MS = 120_000
// polaris writes its host into the certificates as a DNS name, so an address will not do.
const HOST_NAME = 'localhost'
// The last thing that `serve --once` prints is a link under each of these, in this order.
export const SCHEMES = ['openid4vp', 'haip-vp', 'eu-eaap']

export const VERSION = /^polaris-oid4vp==(.+)$/m.exec(readFileSync(new URL('requirements.txt', import.meta.url), 'utf8'))[1]

/** Has polaris make its keys. `anchor` is the root of its request signer, and `tlsFile` its self-signed TLS certificate. */
export async function generateKeys() {
  const folder = mkdtempSync(join(tmpdir(), 'holdfast-polaris-'))
  process.on('exit', () => rmSync(folder, { recursive: true }))
  await promisify(execFile)(process.env.POLARIS, ['keygen', '--out', folder, '--host', HOST_NAME])
  return { folder, anchor: readFileSync(join(folder, 'anchor.pem'), 'utf8'), tlsFile: join(folder, 'tls.pem') }
}

/**
 * Serves one request while `exchange(links)` runs, where `links` has its link under each scheme. Resolves to what polaris logged:
 * `verdicts`, one for each response, and `requests`, the method and path of each HTTP request.
 */
export async function serve(keys, flags, exchange) {
  // polaris puts `--port` into its URIs as given, so it cannot be left to pick one.
  const address = ['--host', HOST_NAME, '--bind', HOST, '--port', String(await freePort())]
  const child = spawn(process.env.POLARIS, ['serve', '--once', '--verbose', '--pki', keys.folder, ...address, ...flags], {
    env: { ...process.env, PYTHONUNBUFFERED: '1' },
    stdio: ['ignore', 'pipe', 'pipe'],
    timeout: LIFETIME_MS,
  })
  const closed = once(child, 'close')
  const verdicts = []
  const log = []
  createInterface(child.stderr).on('line', (line) => log.push(line))
  const ready = new Promise((resolve, reject) => {
    const links = {}
    createInterface(child.stdout).on('line', (line) => {
      const text = line.trim()
      const scheme = SCHEMES.find((name) => text.startsWith(`${name}://`))
      if (scheme) links[scheme] = text
      if (scheme === SCHEMES.at(-1)) resolve(links)
      if (text.startsWith('<- ')) verdicts.push(text.slice('<- '.length))
    })
    closed.then(() => reject(new Error(`polaris did not start: ${log.join(' ')}`)), reject)
  })
  try {
    await exchange(await ready)
  } catch (error) {
    if (verdicts.length > 0) error.message += `; polaris says: ${verdicts.join('; ')}`
    throw error
  } finally {
    child.kill()
    await closed
  }
  return { verdicts, requests: log.flatMap((line) => /^(GET|POST) [^?]+/.exec(line)?.[0] ?? []) }
}
