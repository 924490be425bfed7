// A store in a folder of its own, whose every command runs under faults.c.
import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Disk, readFiles } from './disk.mjs'
import { runCommand, startServer } from './process.mjs'
import { SUITE_FOLDER, scratchFile, scratchFolder } from './scratch.mjs'

const API_TOKEN = randomBytes(24).toString('hex')
const KEY_FILE = scratchFile(randomBytes(32))

export class Store {
  #folder
  #shadow
  #disk

  /** `files` maps names to contents. */
  constructor(files = new Map()) {
    this.#shadow = scratchFolder()
    this.#folder = join(this.#shadow, 'home')
    mkdirSync(this.#folder, { mode: 0o700 })
    for (const [name, bytes] of files) writeFileSync(join(this.#folder, name), bytes, { mode: 0o600 })
    writeFileSync(join(this.#shadow, 'journal'), '')
    this.#disk = new Disk(this.#folder, join(this.#shadow, 'journal'))
  }

  files() {
    return readFiles(this.#folder)
  }

  calls() {
    return this.#disk.calls()
  }

  /** Another store, with what this one's disk would hold. */
  afterPowerCut(survives = () => false) {
    return new Store(this.#disk.afterPowerCut(survives))
  }

  /** `fault` is a value of FAULTS_AT. Without `passphrase`, the suite's key file is the secret. */
  attempt(args, { binary, fault, passphrase } = {}) {
    return runCommand([...args, '--allow-http'], { binary, env: this.#environment(fault, passphrase) })
  }

  /** The output of a command that must succeed. */
  async run(args, options) {
    const { output, error, wasKilled } = await this.attempt(args, options)
    assert.ok(!error && !wasKilled, `${args[0]} failed: ${error?.code}: ${error?.message}`)
    return output
  }

  /** The credentials, of a store that must pass `check`. */
  async checkedCredentials() {
    await this.run(['check'])
    return (await this.run(['list'])).credentials
  }

  /** Gives `use` a function that calls a daemon's API for the default wallet, and kills the daemon afterwards. */
  async withDaemon(use, { fault } = {}) {
    const daemon = await startServer(['serve', '--listen', '127.0.0.1:0', '--allow-http'], { env: this.#environment(fault) })
    const call = async (method, path, body) => {
      const options = { method, headers: { authorization: `Bearer ${API_TOKEN}` }, body: JSON.stringify(body) }
      const response = await fetch(`${daemon.address}/v1/wallets/default/${path}`, options)
      const output = await response.json()
      return { output, error: response.ok ? undefined : output }
    }
    try {
      return await use(call)
    } finally {
      await daemon.kill()
    }
  }

  #environment(fault, passphrase) {
    return {
      HOLDFAST_HOME: this.#folder,
      HOLDFAST_API_TOKEN: API_TOKEN,
      ...(passphrase ? { HOLDFAST_PASSPHRASE: passphrase } : { HOLDFAST_KEY_FILE: KEY_FILE }),
      LD_PRELOAD: join(SUITE_FOLDER, 'faults.so'),
      FAULTS_FOLDER: this.#folder,
      FAULTS_SHADOW: this.#shadow,
      FAULTS_AT: fault,
    }
  }
}
