// Prints the results as a Markdown table. A ratio is the figure compared with, divided by the first.
import { median } from '../conformance/credo/lib/median.mjs'

const figure = (value) => (value >= 100 ? value.toFixed(0) : value.toPrecision(value >= 1 ? 3 : 2))
const amount = (value, unit) => `${figure(value)} ${unit}`.trim()
const print = (cells) => console.log(`| ${cells.join(' | ')} |`)

export function header() {
  const titles = ['Work', 'Holdfast', 'Compared with', 'Ratio', 'Cryptographic floor']
  print(titles)
  print(titles.map(() => '---'))
}

export function row(work, ours, unit, { name, value, ratio = `${figure(value / ours)}×` } = {}, floor) {
  const beside = name ? [`${amount(value, unit)} (${name})`, ratio] : ['', '']
  print([work, amount(ours, unit), ...beside, floor ? `${figure(floor)} ms` : ''])
}

/** A row for runs that alternated: each side's median, and the median and range of the ratios within a turn. */
export function pairedRow(work, ours, unit, { name, values }, floor) {
  const ratios = values.map((value, run) => value / ours[run])
  const ratio = `${figure(median(ratios))}× (${figure(Math.min(...ratios))} to ${figure(Math.max(...ratios))})`
  row(work, median(ours), unit, { name, value: median(values), ratio }, floor)
}
