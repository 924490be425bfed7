// The Kotlin program of src/, in one JVM for all cells. JAVA names the runtime, and CLASSPATH the classes.
import { spawn } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { createInterface } from 'node:readline'

const LIFETIME_MS = 600_000

export const VERSION = /multipaz-jvm<\/artifactId>\s*<version>([^<]+)/.exec(readFileSync(new URL('pom.xml', import.meta.url), 'utf8'))[1]

/** `call(command, parameters)` resolves to the result, or rejects with what Multipaz threw. */
export function startMultipaz() {
  const flags = ['-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC', '-Dstdout.encoding=UTF-8']
  const child = spawn(process.env.JAVA, [...flags, 'MainKt'], { stdio: ['pipe', 'pipe', 'inherit'], timeout: LIFETIME_MS })
  // A JVM that has ended fails each call below, through its missing answer.
  child.stdin.on('error', () => {})
  // Answers come in the order of the calls.
  const answers = createInterface(child.stdout)[Symbol.asyncIterator]()
  return {
    async call(command, parameters) {
      child.stdin.write(`${JSON.stringify({ command, ...parameters })}\n`)
      const { done, value } = await answers.next()
      if (done) throw new Error('the JVM has ended')
      const { result, error } = JSON.parse(value)
      if (error) throw new Error(error)
      return result
    },
    close: () => child.stdin.end(),
  }
}
