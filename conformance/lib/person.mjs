// The claims that the peers issue. Each text value is unique, so that a search finds a leak.
import assert from 'node:assert/strict'

export const PERSON = {
  given_name: 'Erika-Charlotte',
  family_name: 'Müller',
  birth_date: '1984-01-26',
  age_over_18: true,
  address: { street_address: 'Heidestrasse 17', locality: 'Köln-Mülheim', country: 'Germany' },
  nationalities: ['Luxembourgish', 'Portuguese', 'Icelandic'],
  degrees: [{ title: 'Bachelor of Arts', school: 'Leiden University' }, { title: 'Master of Laws', school: 'Uppsala University' }],
}

/** What most cells ask for, and so must receive. */
export const BASIC = { family_name: PERSON.family_name, age_over_18: true }
export const BASIC_PATHS = Object.keys(BASIC).map((name) => [name])

const texts = (value) => (typeof value === 'object' ? Object.values(value).flatMap(texts) : typeof value === 'string' ? [value] : [])

/** A text, and whatever its base64url runs decode to, with and without a multibase prefix. */
function* layers(text, depth = 3) {
  yield text
  if (depth === 0) return
  for (const run of text.match(/[\w-]{16,}/g) ?? []) {
    for (const start of run.startsWith('u') ? [0, 1] : [0]) yield* layers(Buffer.from(run.slice(start), 'base64url').toString(), depth - 1)
  }
}

/** Throws unless the text values found anywhere in a response are exactly those of `disclosed`. */
export function assertOnlyDisclosed(response, disclosed) {
  const everything = [...layers(JSON.stringify(response))].join('\n')
  assert.deepEqual(texts(PERSON).filter((text) => everything.includes(text)).sort(), texts(disclosed).sort())
}
