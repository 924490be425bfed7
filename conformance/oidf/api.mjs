// The suite's REST API.
import { setTimeout as sleep } from 'node:timers/promises'

const REQUEST_TIMEOUT_MS = 60_000
const PATIENCE_MS = 90_000
const POLL_MS = 500

/** Sends one request and resolves to the body of a 2xx answer. A redirect is an error, as it leads to a login. */
export async function send(url, options = {}) {
  const what = `${options.method ?? 'GET'} ${new URL(url).pathname}`
  const response = await fetch(url, { ...options, redirect: 'manual', signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS) }).catch((error) => {
    throw new Error(`${what}: ${error.cause?.message ?? error.message}`, { cause: error })
  })
  const body = await response.text()
  if (!response.ok) throw new Error(`${what}: HTTP ${response.status} ${body.slice(0, 300)}`)
  return body
}

/** Resolves to the first truthy value of `read`. */
export async function until(what, read) {
  const deadline = Date.now() + PATIENCE_MS
  while (Date.now() < deadline) {
    const value = await read()
    if (value) return value
    await sleep(POLL_MS)
  }
  throw new Error(`gave up waiting for ${what}`)
}

export const hasEnded = ({ status }) => ['FINISHED', 'INTERRUPTED'].includes(status)

export function connect(address, token) {
  const base = new URL(address.replace(/\/*$/, '/'))
  const urlOf = (path, query = {}) => `${new URL(path, base)}?${new URLSearchParams(query)}`.replace(/\?$/, '')

  async function call(method, path, { query, body, type = 'application/json' } = {}) {
    const headers = { 'content-type': type, ...(token && { authorization: `Bearer ${token}` }) }
    const answer = await send(urlOf(`api/${path}`, query), { method, headers, body })
    return answer ? JSON.parse(answer) : undefined
  }

  const testOf = (id) => ({
    page: urlOf('log-detail.html', { log: id }),
    /** Has `status` and `result`. */
    info: () => call('GET', `info/${id}`),
    /** Has the values that the module has `exposed`, and what it asks of the `browser`. */
    state: () => call('GET', `runner/${id}`),
    log: () => call('GET', `log/${id}`),
    markVisited: (url) => call('POST', `runner/browser/${id}/visit`, { query: { url } }),
    upload: (placeholder, png) =>
      call('POST', `log/${id}/images/${placeholder}`, { type: 'text/plain', body: `data:image/png;base64,${png.toString('base64')}` }),
    stop: () => call('DELETE', `runner/${id}`),
  })

  return {
    origin: base.origin,
    version: async () => (await call('GET', 'server')).version,
    async createPlan(planName, variant, config) {
      const query = { planName, variant: JSON.stringify(variant) }
      const { id, modules } = await call('POST', 'plan', { query, body: JSON.stringify(config) })
      return { id, modules, page: urlOf('plan-detail.html', { plan: id }) }
    },
    deletePlan: (id) => call('DELETE', `plan/${id}`),
    async startTest(plan, { testModule, variant }) {
      const { id } = await call('POST', 'runner', { query: { plan, test: testModule, variant: JSON.stringify(variant ?? {}) } })
      return testOf(id)
    },
  }
}
