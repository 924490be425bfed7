// Prints a document with its interop table made from recorded results: node interop.mjs RESULTS DOCUMENT
// A peer's flow with no results in this run keeps the rows that it has.
import { readFileSync } from 'node:fs'

const START = '<!-- table: written by conformance/run --update-docs -->'
const END = '<!-- end of table -->'
const HEAD = ['| Peer | Version | Flow | Format | Result |', '| --- | --- | --- | --- | --- |']

const [results, document] = process.argv.slice(2).map((path) => readFileSync(path, 'utf8'))

/** Counts by peer and flow, and within those by format. */
const flows = new Map()
for (const { peer, version, flow, format, result } of results.split('\n').filter(Boolean).map((line) => JSON.parse(line))) {
  const key = `| ${peer} | ${version} | ${flow} |`
  const formats = flows.get(key) ?? flows.set(key, {}).get(key)
  formats[format] ??= { passed: 0, failed: 0 }
  formats[format][result] += 1
}

/** One row for the formats that passed in full, and one for each that did not. */
function rowsOf([key, formats]) {
  const entries = Object.entries(formats).sort()
  const whole = entries.filter(([, { failed }]) => failed === 0)
  const cells = whole.reduce((sum, [, { passed }]) => sum + passed, 0)
  return [
    ...(cells > 0 ? [`${key} ${whole.map(([format]) => format).join(', ')} | ${cells} passed |`] : []),
    ...entries.filter(([, { failed }]) => failed > 0).map(([format, { passed, failed }]) => `${key} ${format} | ${passed} passed, **${failed} failed** |`),
  ]
}

function flowOf(row) {
  const [, peer, , flow] = row.split('|')
  return peer + flow
}

const [before, table, after] = document.split(new RegExp(`${START}|${END}`))
if (after === undefined) throw new Error('the document has no marked table')
const fresh = [...flows].flatMap(rowsOf)
const ran = new Set(fresh.map(flowOf))
const kept = table.split('\n').filter((row) => row.startsWith('|') && !HEAD.includes(row) && !ran.has(flowOf(row)))
const rows = [...kept, ...fresh].sort((a, b) => a.localeCompare(b, 'en'))
process.stdout.write(`${before}${[START, '', ...HEAD, ...rows, '', END].join('\n')}${after}`)
