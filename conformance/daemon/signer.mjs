// Holds a wallet's private keys in a process of its own. It hears of tasks by events, and answers them through the API.
import { generateKeyPairSync, sign } from 'node:crypto'
import { client } from './daemon.mjs'

const { WALLET_URL, WALLET_TOKEN } = process.env
const KINDS = { ES256: ['ec', { namedCurve: 'P-256' }], EdDSA: ['ed25519'] }
const call = client(WALLET_URL, WALLET_TOKEN)
const keys = new Map()
const done = { credential: 0, dpop: 0, signatures: 0 }

/** Alternates between the forms that the daemon takes: SPKI and JWK, DER in base64 and raw in base64url. */
function answer({ type, key_id: id, algorithm, purpose, message }) {
  if (type === 'create_key') {
    const { publicKey, privateKey } = generateKeyPairSync(...KINDS[algorithm])
    keys.set(id, privateKey)
    done[purpose] += 1
    const spki = publicKey.export({ format: 'der', type: 'spki' }).toString('base64')
    return { public_key: keys.size % 2 ? spki : publicKey.export({ format: 'jwk' }) }
  }
  if (type === 'sign') {
    const [dsaEncoding, text] = done.signatures++ % 2 ? ['der', 'base64'] : ['ieee-p1363', 'base64url']
    const digest = algorithm === 'EdDSA' ? null : 'sha256'
    return { signature: sign(digest, Buffer.from(message, 'base64'), { key: keys.get(id), dsaEncoding }).toString(text) }
  }
  if (type !== 'delete_key') return { refused: true }
  keys.delete(id)
  return {}
}

process.on('message', () => process.send(done))
process.on('disconnect', () => process.exit())
const events = await fetch(`${WALLET_URL}/events`, { headers: { authorization: `Bearer ${WALLET_TOKEN}` } })
const changes = events.body.getReader()
while (!(await changes.read()).done) {
  for (const task of (await call('tasks')).tasks) await call(`tasks/${task.id}`, answer(task))
}
