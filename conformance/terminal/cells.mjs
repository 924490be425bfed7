// Plays a person at a terminal, against Credo: the prompts, and a login that returns to loopback.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { chmod, readFile } from 'node:fs/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import { startPeer } from '../credo/lib/control.mjs'
import { sdJwt } from '../lib/formats/sd-jwt.mjs'
import { obtain } from '../lib/issuer.mjs'
import { BASIC_PATHS } from '../lib/person.mjs'
import { createPki } from '../lib/pki.mjs'
import { runSuite, versionOf } from '../lib/suite.mjs'
import { startVerifier } from '../lib/verifier.mjs'
import { openWallet } from '../lib/wallet.mjs'

const format = 'dc+sd-jwt'
const peer = await startPeer()

/** Runs a command, and takes the `[pattern, answer]` steps in turn. An answer is a line to type, or a function of the match and of a way to type. */
async function converse(wallet, args, steps, browser) {
  const child = wallet.onTerminal(args, browser)
  const [closed, waiting, actions] = [once(child, 'close'), [...steps], []]
  const type = (line) => child.stdin.write(`${line}\n`)
  let screen = ''
  child.stdout.on('data', (chunk) => {
    screen += chunk
    const [pattern, answer] = waiting[0] ?? []
    const found = pattern?.exec(screen)
    if (!found) return
    waiting.shift()
    actions.push(typeof answer === 'string' ? type(answer) : answer(found, type))
  })
  const [status] = await closed
  await Promise.all(actions)
  assert.equal(waiting.length, 0, `a question never came: ${screen.slice(-400)}`)
  return status
}

const held = async (wallet) => (await wallet.call('list')).credentials.length

const conversations = {
  async prompts(wallet) {
    const { offer, txCode } = await peer.offer({ format, txCode: true })
    assert.equal(await converse(wallet, ['accept', offer], [[/Accept\?/, 'y'], [/Transaction code.*: $/, txCode]]), 0)
    const { request, id } = await peer.request({ format })
    assert.equal(await converse(wallet, ['present', request], [[/Share this\?/, 'y']]), 0)
    assert.ok((await peer.result(id)).verified)
  },

  async 'silence-is-no'(wallet) {
    const { offer } = await peer.offer({ format })
    await converse(wallet, ['accept', offer], [[/Accept\?/, '']])
    assert.equal(await held(wallet), 0)
    await wallet.accept(offer)
    const { request, id } = await peer.request({ format })
    await converse(wallet, ['present', request], [[/Share this\?/, '']])
    assert.ok(!(await peer.result(id)).verified)
  },

  async 'the-same-keys-decline-with-and-without-a-match'(wallet) {
    for (const question of [/Press Enter to decline/, /Share this\?/]) {
      for (const keys of ['', 'n']) {
        await converse(wallet, ['present', (await peer.request({ format })).request], [[question, keys]])
      }
      await wallet.accept((await peer.offer({ format })).offer)
    }
    const { request } = await peer.request({ format })
    await converse(wallet, ['present', request, '--use', 'person=mistyped'], [[/Press Enter to decline/, '']])
    const { history } = await wallet.call('history')
    assert.equal(history.filter((entry) => entry.event === 'declined').length, 5)
  },

  async 'a-yes-answers-only-the-view-above-it'(wallet) {
    const [first] = (await wallet.accept((await peer.offer({ format })).offer)).credentials
    const { request, id } = await peer.request({ format })
    const replaceCredential = async (_, type) => {
      await wallet.accept((await peer.offer({ format })).offer)
      await wallet.call('delete', first.id, '--yes')
      await wallet.call('present', request, '--dry-run')
      type('y')
    }
    await converse(wallet, ['present', request], [[/Share this\?/, replaceCredential], [/has changed[^]*Share this\?/, 'n']])
    assert.ok(!(await peer.result(id)).verified)
  },

  async login(wallet) {
    const { offer } = await peer.offer({ format, flow: 'authcode' })
    const browse = async ([, url]) => assert.match(await (await fetch(url)).text(), /Holdfast has the answer/)
    assert.equal(await converse(wallet, ['accept', '--yes', offer], [[/(http:\S+\?\S*client_id\S+)\s/, browse]]), 0)
    assert.equal(await held(wallet), 1)
  },
}

/** The verifier's page opens only for a yes. */
async function redirect(wallet) {
  const pki = createPki()
  const kind = sdJwt(pki.party('Issuer'))
  await obtain(wallet, kind)
  const opened = await wallet.file('opened', '')
  const browser = await wallet.file('browser', `#!/bin/sh\necho "$1" >>"${opened}"\n`)
  await chmod(browser, 0o700)
  for (const answer of ['n', 'y']) {
    const { request } = await startVerifier({ person: { kind, paths: BASIC_PATHS } }, { redirectUri: `https://verifier.example/${answer}` })
    assert.equal(await converse(wallet, ['present', request], [[/Share this\?/, 'y'], [/Open it in your browser\?/, answer]], browser), 0)
  }
  for (let tries = 0; tries < 50 && (await readFile(opened, 'utf8')) === ''; tries++) await sleep(100)
  assert.equal(await readFile(opened, 'utf8'), 'https://verifier.example/y\n')
}

const row = { peer: 'Credo', version: versionOf('@credo-ts/core', new URL('../credo/', import.meta.url)), flow: 'A person at a terminal', format }
const cells = Object.entries(conversations).map(([name, run]) => ({ ...row, name: `terminal/${name}`, run }))
cells.push({ ...row, peer: '@openid4vc/openid4vp', version: versionOf('@openid4vc/openid4vp'), name: 'terminal/redirect', run: redirect })
async function open(cell) {
  const wallet = await openWallet(cell)
  await wallet.trust(await peer.anchor())
  return wallet
}
await runSuite(cells, { open }).finally(() => peer.stop())
