// A wallet app that knows only the HTTP API, in the shape that Credo's cells drive.
import { fork } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { client } from './daemon.mjs'

const REDIRECT_URI = 'http://127.0.0.1/callback'
const FLOW_TIMEOUT_MS = 120_000
const POLL_MS = 100

/** Stands in for the browser at a server that asks for no login. The last URL is not fetched. */
async function logIn(url) {
  while (!url.startsWith(REDIRECT_URI)) {
    const response = await fetch(url, { redirect: 'manual' })
    if (!response.headers.has('location')) throw new Error(`the login stopped with ${response.status}`)
    url = new URL(response.headers.get('location'), url).href
  }
  return url
}

/** A new wallet with a token of its own. With `outside`, its keys are in a `signer.mjs`. */
export async function openApp(daemon, anchor, { outside }) {
  const name = randomUUID()
  const admin = client(`${daemon.address}/v1`, daemon.token)
  await admin('wallets', { name, key_provider: outside ? 'outside' : null })
  const { token } = await admin(`wallets/${name}/tokens`, {})
  const url = `${daemon.address}/v1/wallets/${name}`
  const call = client(url, token)
  await call('trust', { certificates: anchor })
  const signer = outside && fork(new URL('signer.mjs', import.meta.url), { env: { WALLET_URL: url, WALLET_TOKEN: token } })

  async function finish(flow, end) {
    const deadline = Date.now() + FLOW_TIMEOUT_MS
    while (flow.state !== end) {
      if (flow.error || Date.now() > deadline || (signer && signer.exitCode !== null)) {
        throw new Error(`the flow is ${flow.state}: ${flow.error?.message}`)
      }
      if (flow.state === 'authorization_required') flow = await call('scan', { link: await logIn(flow.authorization_url) })
      else flow = await sleep(POLL_MS).then(() => call(`${flow.kind}s/${flow.id}`))
    }
  }

  return {
    async accept(offer, { txCode } = {}) {
      const { id } = await call('issuances', { offer, redirect_uri: REDIRECT_URI })
      await finish(await call(`issuances/${id}/accept`, { tx_code: txCode }), 'issued')
    },
    async present(request) {
      const { id } = await call('presentations', { request })
      await finish(await call(`presentations/${id}/approve`, {}), 'presented')
    },
    /** How many credential keys, DPoP keys and signatures the signer has made. */
    signed: () => signer.send('report') && once(signer, 'message').then(([done]) => done),
    close: () => signer && signer.kill(),
  }
}
