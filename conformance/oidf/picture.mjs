// Draws the wallet's error document, for the modules that ask for a picture of the error.
import { readFile } from 'node:fs/promises'
import { initWasm, Resvg } from '@resvg/resvg-wasm'

const COLUMNS = 110
const COLUMN_PX = 9
const LINE_PX = 20

const packaged = (path) => readFile(new URL(`node_modules/${path}`, import.meta.url))
const font = await packaged('dejavu-fonts-ttf/ttf/DejaVuSansMono.ttf')
await initWasm(await packaged('@resvg/resvg-wasm/index_bg.wasm'))

const escapeXml = (text) => text.replace(/[&<>]/g, (character) => `&#${character.codePointAt(0)};`)

/** A PNG of a `WalletError`, which says that it is no screenshot. */
export function pictureOf({ status, output }) {
  const caption = `The output of holdfast --json present (exit status ${status}), drawn by the test driver:`
  const text = `${caption}\n${JSON.stringify({ error: output.error }, null, 2)}`
  const lines = text.match(new RegExp(`.{1,${COLUMNS}}`, 'gu'))
  const rows = lines.map((line, index) => `<text x="${COLUMN_PX}" y="${(index + 1) * LINE_PX}" xml:space="preserve">${escapeXml(line)}</text>`)
  const size = `width="${(COLUMNS + 2) * COLUMN_PX}" height="${(lines.length + 1) * LINE_PX}"`
  const svg = `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-size="14">${rows.join('')}</svg>`
  return Buffer.from(new Resvg(svg, { background: 'white', font: { fontBuffers: [font] } }).render().asPng())
}
