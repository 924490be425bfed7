#!/usr/bin/env node
// Runs the cells against the wallet's command line: WALLET_BIN=path node matrix.mjs [filter]
import { runSuite } from '../lib/suite.mjs'
import { openWallet } from '../lib/wallet.mjs'
import { cells } from './lib/cells.mjs'
import { startPeer } from './lib/control.mjs'

const peer = await startPeer()
try {
  const anchor = await peer.anchor()
  await runSuite(cells(peer), {
    async open(cell) {
      const wallet = await openWallet(cell)
      await wallet.trust(anchor)
      return wallet
    },
  })
} finally {
  peer.stop()
}
