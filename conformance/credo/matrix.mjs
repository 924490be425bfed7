#!/usr/bin/env node
// Runs the cells against the wallet's command line: WALLET_BIN=path node matrix.mjs [filter]
import assert from 'node:assert/strict'
import { join } from 'node:path'
import { runSuite } from '../lib/suite.mjs'
import { openWallet } from '../lib/wallet.mjs'
import { cells } from './lib/cells.mjs'
import { startPeer } from './lib/control.mjs'

const peer = await startPeer()
const caFile = process.env.PEER_TLS && join(process.env.PEER_TLS, 'ca.pem')

const untrustedTls = {
  ...cells(peer)[0],
  name: 'tls/another-authority',
  flow: 'TLS under another authority',
  passphrase: false,
  caFile: process.env.PEER_TLS && join(process.env.PEER_TLS, 'other-ca.pem'),
  async run(wallet) {
    const { offer } = await peer.offer({ format: 'dc+sd-jwt' })
    await assert.rejects(wallet.accept(offer), /certificate/)
  },
}

try {
  const anchor = await peer.anchor()
  await runSuite([...cells(peer, { further: true }), ...(caFile ? [untrustedTls] : [])], {
    async open(cell) {
      const wallet = await openWallet({ caFile, ...cell })
      await wallet.trust(anchor)
      return wallet
    },
  })
} finally {
  peer.stop()
}
