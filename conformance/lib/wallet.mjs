// The wallet under test: the binary named by WALLET_BIN, in a data folder of its own.
import { execFile, spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { mkdtemp, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

const CALL_TIMEOUT_MS = 120_000
const MAX_OUTPUT_BYTES = 64 << 20

export function walletBin() {
  if (process.env.WALLET_BIN) return process.env.WALLET_BIN
  console.error('set WALLET_BIN to the holdfast binary, or use conformance/run')
  process.exit(2)
}

/** The wallet ended with a status other than 0. `output` is its JSON document, if it wrote one. */
export class WalletError extends Error {
  constructor(command, status, output, stderr) {
    super(`${command} ended with ${status}: ${output?.error ? JSON.stringify(output.error) : stderr.slice(-300)}`)
    Object.assign(this, { status, output })
  }
}

function parseOrUndefined(text) {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}

/**
 * A new, empty wallet. It is unlocked by a key file unless `passphrase` is set, as Argon2 would dominate a run.
 * With `caFile` it speaks only HTTPS, to servers under that authority.
 */
export async function openWallet({ passphrase = false, caFile } = {}) {
  const network = caFile ? ['--allow-private-network', '--ca-file', caFile] : ['--allow-http']
  const folder = await mkdtemp(join(tmpdir(), 'holdfast-conformance-'))
  const file = async (name, content) => {
    await writeFile(join(folder, name), content, { mode: 0o600 })
    return join(folder, name)
  }
  const unlock = passphrase ? [] : ['--key-file', await file('key', randomBytes(32))]
  const env = { ...process.env, HOLDFAST_HOME: join(folder, 'home'), HOLDFAST_PASSPHRASE: passphrase ? 'test' : undefined }

  /** Runs one command under `--json` and resolves to its output. */
  const call = (command, ...args) =>
    new Promise((resolve, reject) => {
      const options = { env, timeout: CALL_TIMEOUT_MS, killSignal: 'SIGKILL', maxBuffer: MAX_OUTPUT_BYTES }
      const child = execFile(walletBin(), [...unlock, ...network, '--json', command, ...args], options, (error, stdout, stderr) => {
        const output = parseOrUndefined(stdout)
        if (error) reject(new WalletError(command, error.killed ? 'a timeout' : (error.code ?? error.signal), output, stderr))
        else if (output === undefined) reject(new Error(`${command} did not print one JSON document`))
        else resolve(output)
      })
      child.stdin.end()
    })

  /** Starts a command on a pseudo-terminal, through script(1), with no desktop but for the program `browser`, if one is given. */
  function onTerminal(args, browser) {
    const line = [walletBin(), ...unlock, ...network, ...args].map((word) => `'${word.replaceAll("'", "'\\''")}'`).join(' ')
    const bare = { ...env, BROWSER: browser, DISPLAY: undefined, WAYLAND_DISPLAY: undefined, SHELL: '/bin/sh' }
    return spawn('script', ['--quiet', '--return', '--command', line, '/dev/null'], { env: bare, timeout: CALL_TIMEOUT_MS })
  }

  return {
    file,
    call,
    onTerminal,
    trust: async (pem, roles = ['issuer', 'verifier']) =>
      call('trust', 'add', await file('anchor.pem', pem), ...roles.flatMap((role) => ['--for', role])),
    accept: (offer, { txCode, followRedirects, flags = [] } = {}) =>
      call('accept', offer, '--yes', ...(txCode ? ['--tx-code', txCode] : []), ...(followRedirects ? ['--follow-redirects'] : []), ...flags),
    present: (request, ...flags) => call('present', request, '--yes', ...flags),
    close: () => rm(folder, { recursive: true, force: true }),
  }
}

/** Throws unless the wallet refuses for the reason `code`, which is its own or one that it relays from the peer. */
export async function assertRefused(call, code) {
  try {
    await call
  } catch (error) {
    const reported = error.output?.error
    if (error.status === 1 && (reported?.peer?.error ?? reported?.code) === code) return
    throw error
  }
  throw new Error(`the wallet went on where it had to refuse with ${code}`)
}
