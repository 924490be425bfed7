#!/usr/bin/env node
// Credo as the holder: `prove [filter] [--excluded]` runs the cells in this process, `bench` times it.
import { parseArgs } from 'node:util'
import { runSuite } from '../lib/suite.mjs'
import { cells } from './lib/cells.mjs'
import { startPeer } from './lib/control.mjs'

const { values: flags, positionals: [command, filter] } = parseArgs({ allowPositionals: true, options: { excluded: { type: 'boolean' } } })
if (command !== 'prove' && command !== 'bench') {
  console.error('usage: holder.mjs prove [filter] [--excluded] | holder.mjs bench [flows|cold|scale]')
  process.exit(2)
}

const peer = await startPeer()
try {
  if (command === 'prove') {
    const { createWallet } = await import('./lib/wallet.mjs')
    const anchors = [await peer.anchor()]
    await runSuite(cells(peer, flags), { filter: filter ?? '', open: () => createWallet({ anchors }) })
  } else {
    const { bench } = await import('./lib/bench.mjs')
    await bench(peer, filter)
  }
} finally {
  peer.stop()
}
