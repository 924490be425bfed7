// The cryptography that one accept and one present cannot avoid, timed on Node's OpenSSL.
import { createHash, generateKeyPairSync, randomBytes, sign, verify } from 'node:crypto'

const ROUNDS = 500
const MESSAGE = randomBytes(700)

function cpuMs(action) {
  const before = process.cpuUsage()
  for (let round = 0; round < ROUNDS; round++) action()
  const { user, system } = process.cpuUsage(before)
  return (user + system) / 1000 / ROUNDS
}

function costs(type, options, hash) {
  const { privateKey, publicKey } = generateKeyPairSync(type, options)
  const signature = sign(hash, MESSAGE, privateKey)
  return {
    key: cpuMs(() => generateKeyPairSync(type, options)),
    sign: cpuMs(() => sign(hash, MESSAGE, privateKey)),
    verify: cpuMs(() => verify(hash, MESSAGE, publicKey, signature)),
  }
}

/** A new key, the key proof, the issuer's signature, the P-256 request's signature, the holder's proof, and ten hashes. */
export function floorMs(format) {
  const p256 = costs('ec', { namedCurve: 'P-256' }, 'sha256')
  const own = format === 'ldp_vc' ? costs('ed25519', {}, null) : p256
  return own.key + 2 * own.sign + own.verify + p256.verify + 10 * cpuMs(() => createHash('sha256').update(MESSAGE).digest())
}
