// Credo's issuer and verifier, and the flags with which Holdfast may reach them.
import { join } from 'node:path'
import { startPeer } from '../conformance/credo/lib/control.mjs'

export const PLAIN_HTTP = ['--allow-http']

/** Runs `work` with a new peer, as Credo slows with each session that it holds. The flags are in `peer.network`. */
export async function withPeer(work, { isPlainHttp = false } = {}) {
  const tls = !isPlainHttp && process.env.PEER_TLS
  const network = isPlainHttp ? PLAIN_HTTP : ['--allow-private-network', '--ca-file', join(tls, 'ca.pem')]
  const peer = await startPeer({ tls })
  try {
    return await work({ ...peer, network })
  } finally {
    peer.stop()
  }
}
