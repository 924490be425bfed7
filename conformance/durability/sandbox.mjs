// `holdfast sandbox` as the issuer and the verifier of every cell.
import { startServer } from './process.mjs'
import { scratchFile } from './scratch.mjs'
import { Store } from './store.mjs'

export const COPIES = 4
const QUERY = { credentials: [{ id: 'person', format: 'dc+sd-jwt', meta: { vct_values: ['urn:holdfast:sandbox:person'] }, claims: [{ path: ['given_name'] }] }] }

const server = await startServer(['sandbox'])

async function control(path, body) {
  const response = await fetch(`${server.url}/control/${path}`, body && { method: 'POST', body: JSON.stringify(body) })
  if (!response.ok) throw new Error(`the sandbox refused ${path}: ${await response.text()}`)
  return response.json()
}

export const stopSandbox = server.kill
export const pauseSandbox = server.pause

export async function newOffer(options) {
  const { id, link } = await control('offer', { batch: COPIES, ...options })
  return { link, counts: () => control(`offer/${id}`) }
}

export async function newRequest() {
  const { id, link } = await control('request', { query: QUERY })
  return { link, result: () => control(`result/${id}`) }
}

/** A store that trusts the sandbox, and holds `count` of its credentials. */
export async function newWallet(count = 0) {
  const store = new Store()
  await store.run(['trust', 'add', scratchFile(server.anchor), '--for', 'issuer', '--for', 'verifier'])
  for (let held = 0; held < count; held++) await store.run(['accept', '--yes', (await newOffer()).link])
  return store
}

/** Credentials in their standard form, for `import`. */
export async function looseCredentials(count) {
  const store = await newWallet(count)
  const texts = []
  for (const { id } of (await store.run(['list'])).credentials) texts.push((await store.run(['export', id])).credential)
  return texts
}
