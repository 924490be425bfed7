// Runs schemathesis against a daemon that holds real credentials and flows. It is offline by then, so that no
// generated URL is ever contacted.
import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { client, startDaemon, startServer } from './daemon.mjs'

const SECONDS = 60
const CHECKS = [
  'not_a_server_error', 'status_code_conformance', 'content_type_conformance', 'response_headers_conformance',
  'response_schema_conformance', 'ignored_auth', 'unsupported_method', 'allow_header_conformance',
]
const QUERY = {
  credentials: [{ id: 'a', format: 'dc+sd-jwt', meta: { vct_values: ['urn:holdfast:sandbox:person'] }, claims: [{ path: ['address'] }] }],
}

/** Fills the wallet `default`, and gives the ids that operations are to use, by a pattern of their paths. */
async function seed(home) {
  const [sandbox, daemon] = await Promise.all([startServer(['sandbox']), startDaemon(home, '--allow-http')])
  try {
    const [control, call] = [client(`${sandbox.url}/control`), client(`${daemon.address}/v1/wallets/default`, daemon.token)]
    const scan = async (kind, spec) => (await call('scan', { link: (await control(kind, spec)).link })).id
    await client(`${daemon.address}/v1`, daemon.token)('wallets', { name: 'spare' })
    await call('trust', { certificates: sandbox.anchor })
    const all = await scan('offer', { formats: ['dc+sd-jwt', 'mso_mdoc', 'jwt_vc_json', 'ldp_vc'], refresh: true })
    const { credentials } = await call(`issuances/${all}/accept`, {})
    await call(`presentations/${await scan('request', { query: QUERY })}/approve`, {})
    return {
      '/credentials/': credentials[0].id,
      '/issuances/': await scan('offer', { tx_code: true }),
      '/presentations/': await scan('request', { query: QUERY }),
    }
  } finally {
    await Promise.all([sandbox.stop(), daemon.stop()])
  }
}

/** Deletions go to another wallet, so that `default` stays as the other operations need it. */
function configuration(ids) {
  const fix = (filter, parameters) => `[[operations]]\n${filter}\nparameters = { ${parameters} }\n`
  const within = (path, more = '') => fix(`include-path-regex = "${path}"\nexclude-method = "DELETE"`, `"path.name" = "default"${more}`)
  const withIds = Object.entries(ids).map(([path, id]) => within(path, `, "path.id" = "${id}"`))
  return [fix('include-method = "DELETE"', '"path.name" = "spare"'), ...withIds, within('^/v1/wallets/')].join('\n')
}

export async function fuzz(folder) {
  const home = join(folder, 'fuzzed')
  await writeFile(join(folder, 'schemathesis.toml'), configuration(await seed(home)))
  const daemon = await startDaemon(home, '--offline', '--allow-http')
  const run = async (...flags) => {
    const fixed = ['--checks', CHECKS.join(), '--header', `Authorization: Bearer ${daemon.token}`, '--no-color', '--suppress-health-check', 'all']
    const command = promisify(execFile)(process.env.SCHEMATHESIS, ['run', `${daemon.address}/openapi.json`, ...fixed, ...flags], {
      cwd: folder, env: { ...process.env, NO_PROXY: '127.0.0.1' }, maxBuffer: 64 << 20,
    })
    const { stdout } = await command.catch((error) => {
      console.error(error.stdout, error.stderr)
      throw new Error('schemathesis found the faults above')
    })
    if (process.env.CONFORMANCE_DEBUG) console.error(stdout)
    const [selected, tested, cases] = [/Selected: (\d+)/, /Tested: (\d+)/, /(\d+) generated/].map((pattern) => Number(stdout.match(pattern)[1]))
    assert.equal(tested, selected, 'the time ran out before every operation was tested')
    return [tested, cases]
  }
  try {
    // An event stream never ends, and after a lock every other call would be refused.
    const [operations, cases] = await run('--exclude-operation-id-regex', '^(events|lock)$', '--max-time', String(SECONDS))
    assert((await client(`${daemon.address}/v1`, daemon.token)('wallets/default/credentials')).total > 0, 'the wallet did not last')
    const [last, more] = await run('--include-operation-id', 'lock')
    assert.equal(await daemon.stop(), 0)
    return `${operations + last} operations, ${cases + more} requests`
  } finally {
    await daemon.stop()
  }
}
