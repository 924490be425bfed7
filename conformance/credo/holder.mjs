#!/usr/bin/env node
// Runs the cells with Credo as the holder, which shows that they can be passed: holder.mjs [filter] [--excluded]
import { parseArgs } from 'node:util'
import { runSuite } from '../lib/suite.mjs'
import { cells } from './lib/cells.mjs'
import { startPeer } from './lib/control.mjs'
import { createWallet } from './lib/wallet.mjs'

const { values: flags, positionals: [filter = ''] } = parseArgs({ allowPositionals: true, options: { excluded: { type: 'boolean' } } })
const peer = await startPeer()
try {
  const anchors = [await peer.anchor()]
  await runSuite(cells(peer, flags), { filter, open: () => createWallet({ anchors }) })
} finally {
  peer.stop()
}
