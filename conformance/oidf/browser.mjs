// What a browser would do on the suite's pages. It has no API token, and goes to no other origin.
import assert from 'node:assert/strict'
import { send } from './api.mjs'

function visit(suite, url, options) {
  assert.equal(new URL(url).origin, suite.origin, `${url} is not on the suite`)
  return send(url, options)
}

export const submit = (suite, url, body) => visit(suite, url, { method: 'POST', headers: { 'content-type': 'text/plain' }, body })

/** Opens a `redirect_uri` (OpenID4VP 1.0 §8.2). The page has a script that posts the fragment back. */
export async function openRedirect(suite, url) {
  const page = await visit(suite, url)
  const [, target] = /\.open\('POST', ("[^"]+")/.exec(page) ?? []
  assert.ok(target, 'the page at redirect_uri does not say where to post the fragment')
  await submit(suite, JSON.parse(target), new URL(url).hash)
}
