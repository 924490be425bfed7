// What both plans share: the suite's keys, the wallet's network flags, and how its answer is judged.
import { randomUUID } from 'node:crypto'
import { WalletError } from '../lib/wallet.mjs'

const { OIDF_CA_FILE } = process.env

export const NETWORK_FLAGS = ['--allow-private-network', ...(OIDF_CA_FILE ? ['--ca-file', OIDF_CA_FILE] : [])]

/** A certified key as the suite's configuration takes it. */
export const signingJwk = ({ privateKey, x5c }) => ({ ...privateKey.export({ format: 'jwk' }), kid: randomUUID(), use: 'sig', alg: 'ES256', x5c })

/** Resolves to the wallet's `output`, and its `refusal` if it ended with 1. A crash or a timeout is thrown. */
export async function outcomeOf(call) {
  try {
    return { output: await call }
  } catch (error) {
    if (error instanceof WalletError && error.status === 1 && error.output?.error) return { output: error.output, refusal: error }
    throw error
  }
}

/**
 * Throws unless the wallet refused exactly where `refusals` has an error code for the module, and with that code.
 * The suite takes silence for a refusal, so without this a wallet that fails for any reason would pass.
 */
export function checkOutcome({ refusal }, module, refusals) {
  const [, expected] = Object.entries(refusals).find(([ending]) => module.testModule.endsWith(ending)) ?? []
  if (refusal?.output.error.code === expected) return
  if (!expected) throw refusal
  throw new Error(`the wallet had to refuse with ${expected}, but ${refusal?.message ?? 'it went on'}`)
}
