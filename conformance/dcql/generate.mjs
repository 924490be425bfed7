// Seeded generators of claims and of DCQL queries over them.
import { NAMESPACE } from '../lib/formats/mdoc.mjs'

/** Marsaglia's xorshift32, with the choices built on it. */
export function seeded(seed) {
  let state = seed || 1
  const below = (bound) => {
    state ^= state << 13
    state ^= state >>> 17
    state ^= state << 5
    return (state >>> 0) % bound
  }
  const chance = (percent) => below(100) < percent
  const pick = (list) => list[below(list.length)]
  const many = (least, most, make) => Array.from({ length: least + below(most - least + 1) }, (_, index) => make(index))
  const some = (list, most) => [...new Set(many(1, most, () => pick(list)))]
  return { below, chance, pick, many, some }
}

// Few names and values, so that credentials overlap; among them ones that differ only in type or case.
const SCALARS = ['Ann', 'ann', 'Bo', '', '18', 18, 0, -1, 'true', true, false]
const NAMES = ['name', 'age', 'adult', 'address', 'city', 'tags', 'degrees', 'title', '16', 'a.b']

export function claims({ chance, pick, many }) {
  const members = (shape) => Object.fromEntries(Object.entries(shape).filter(() => chance(80)).map(([name, make]) => [name, make()]))
  const scalar = () => (chance(2) ? null : pick(SCALARS))
  const list = (make) => (chance(4) ? [] : many(1, 3, make))
  const scalars = () => list(scalar)
  const degree = () => (chance(4) ? scalar() : members({ title: scalar, tags: scalars }))
  return {
    name: scalar(),
    ...members({
      age: scalar,
      adult: () => chance(50),
      'a.b': scalar,
      address: () => members({ city: scalar, 16: scalar, tags: scalars }),
      tags: () => (chance(25) ? many(1, 2, scalars) : scalars()),
      degrees: () => list(degree),
    }),
  }
}

/** A path into `value`, which now and then takes a wrong turn, and the value at its end. */
function walk(random, value, maxLength) {
  const { below, chance, pick } = random
  const path = []
  while (path.length < maxLength && value !== null && typeof value === 'object' && (path.length === 0 || chance(85))) {
    const step = Array.isArray(value) ? below(value.length || 1) : pick([...Object.keys(value), ...(chance(10) ? NAMES : [])]) ?? 'name'
    path.push(Array.isArray(value) && chance(50) ? null : step)
    value = value[step]
  }
  if (maxLength > 1 && chance(8)) path.splice(1 + below(path.length), 1, pick([null, 0, 2, '0', ...NAMES]))
  return { path, value }
}

function claimQueries(random, { format, subject }) {
  const { chance, many, some } = random
  const prefix = { mso_mdoc: [chance(95) ? NAMESPACE : 'org.example.other'], jwt_vc_json: ['credentialSubject'] }[format] ?? []
  const queries = many(1, 3, (index) => {
    const { path, value } = walk(random, subject, format === 'mso_mdoc' ? 1 : 4)
    const values = [...new Set([...some(SCALARS, 2), ...(SCALARS.includes(value) && chance(70) ? [value] : [])])]
    return { id: `c${index}`, path: [...prefix, ...path], ...(chance(35) && { values }) }
  })
  // A verifier must not point at one claim twice.
  return [...new Map(queries.map((claim) => [JSON.stringify(claim.path), claim])).values()]
}

/** A query aimed at one of the `held` credentials, with some of its constraints taken from elsewhere. */
function credentialQuery(random, held, authorities, id) {
  const { chance, pick, many, some } = random
  const target = pick(held)
  const { format } = target
  const types = [...held.filter((other) => other.format === format).map((other) => other.type), 'Unknown']
  const type = () => (chance(80) ? target.type : pick(types))
  const meta = {
    'dc+sd-jwt': () => ({ vct_values: [...new Set(many(1, 3, type))] }),
    mso_mdoc: () => ({ doctype_value: type() }),
    jwt_vc_json: () => ({ type_values: many(1, 2, () => [...new Set(many(1, 2, type))]) }),
  }[format]()
  const query = { id, format, meta }
  if (chance(20)) query.multiple = chance(50)
  if (chance(75)) query.require_cryptographic_holder_binding = chance(10)
  if (chance(15)) query.trusted_authorities = many(1, 2, () => ({ type: 'aki', values: some(authorities, 2) }))
  if (chance(90)) query.claims = claimQueries(random, target)
  if (query.claims && chance(35)) query.claim_sets = many(1, 3, () => some(query.claims.map((claim) => claim.id), 2))
  return query
}

export function query(random, held, authorities) {
  const { chance, many, some } = random
  const credentials = many(1, 3, (index) => credentialQuery(random, held, authorities, `q${index}`))
  const set = () => ({ options: many(1, 3, () => some(credentials.map(({ id }) => id), 2)), ...(chance(50) && { required: chance(50) }) })
  return { credentials, ...(chance(45) && { credential_sets: many(1, 2, set) }) }
}
