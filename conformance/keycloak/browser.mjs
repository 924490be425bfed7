// Plays the person at the terminal: opens the link that the wallet prints and fills in Keycloak's login form.
import assert from 'node:assert/strict'
import { once } from 'node:events'

const MAX_REDIRECTS = 10

/** Loads a page, following redirects and keeping cookies. */
async function load(cookies, url, form) {
  for (let hop = 0; hop < MAX_REDIRECTS; hop++) {
    const cookie = [...cookies.values()].join('; ')
    const response = await fetch(url, { redirect: 'manual', headers: { cookie }, ...(form && hop === 0 && { method: 'POST', body: form }) })
    for (const line of response.headers.getSetCookie()) cookies.set(line.split('=')[0], line.split(';')[0])
    const page = await response.text()
    if (!response.headers.has('location')) return { url, page, ok: response.ok }
    url = new URL(response.headers.get('location'), url).href
  }
  throw new Error('too many redirects')
}

async function logIn(link, user) {
  const cookies = new Map()
  const start = await load(cookies, link)
  const [, action] = /<form[^>]* action="([^"]+)"/.exec(start.page) ?? []
  assert.ok(action, `no login form at ${start.url}`)
  const end = await load(cookies, action.replaceAll('&amp;', '&'), new URLSearchParams(user))
  assert.ok(end.ok && new URL(end.url).pathname === '/callback', `the login did not end at the wallet, but at ${end.url}`)
}

export async function acceptWithLogin(wallet, user, ...args) {
  const child = wallet.onTerminal(['accept', ...args, '--yes'])
  const closed = once(child, 'close')
  let screen = ''
  const link = new Promise((resolve) => child.stdout.on('data', (chunk) => {
    screen += chunk
    const found = /(http:\S+\/auth\?\S+)\s/.exec(screen)
    if (found) resolve(found[1])
  }))
  try {
    await Promise.race([link.then((url) => logIn(url, user)), closed])
    const [status] = await closed
    assert.equal(status, 0, `accept ended with ${status}: ${screen.slice(-400)}`)
  } finally {
    child.kill()
  }
}
