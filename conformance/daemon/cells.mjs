#!/usr/bin/env node
// Credo's cells through the HTTP API alone, with stored keys and with an outside signer; then schemathesis.
import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { cells as credoCells } from '../credo/lib/cells.mjs'
import { startPeer } from '../credo/lib/control.mjs'
import { runSuite } from '../lib/suite.mjs'
import { openApp } from './app.mjs'
import { startDaemon } from './daemon.mjs'
import { fuzz } from './fuzz.mjs'

const CHOSEN = /\/1\.0\/(preauth|preauth\+txcode\+dpop\+batch\+deferred|authcode\+dpop)$|\/draft24\/pe\/direct_post\.jwt\/x509_san_dns$/

const withStoredKeys = (cell) => ({ ...cell, name: `stored/${cell.name}`, flow: 'Through the HTTP API, stored keys' })

const withSigner = (cell) => ({
  ...cell,
  name: `outside/${cell.name}`,
  flow: 'Through the HTTP API, outside signer',
  outside: true,
  async run(app) {
    await cell.run(app)
    const { credential, dpop, signatures } = await app.signed()
    assert(credential > 0 && signatures > credential, 'the signer did not make the proofs and the presentation')
    assert(dpop > 0 || !cell.offer.dpop, 'the signer did not make the DPoP key')
  },
})

const folder = await mkdtemp(join(tmpdir(), 'holdfast-conformance-'))
const peer = await startPeer()
let daemon
try {
  daemon = await startDaemon(join(folder, 'home'), '--allow-http')
  const anchor = await peer.anchor()
  const chosen = credoCells(peer).filter((cell) => CHOSEN.test(cell.name))
  const schemathesis = {
    name: 'schemathesis',
    peer: 'schemathesis',
    version: readFileSync(new URL('requirements.txt', import.meta.url), 'utf8').split('==')[1].trim(),
    flow: 'The HTTP API against its OpenAPI document',
    format: 'any',
    run: () => fuzz(folder),
  }
  const open = (cell) => (cell === schemathesis ? undefined : openApp(daemon, anchor, cell))
  await runSuite([...chosen.map(withStoredKeys), ...chosen.map(withSigner), schemathesis], { open })
} finally {
  peer.stop()
  await daemon?.stop()
  await rm(folder, { recursive: true, force: true })
}
