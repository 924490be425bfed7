// Where the dcql package departs from the claims path pointer of OpenID4VP 1.0 (section 7.1.1).
// A query that touches one of these is set aside and counted, since the package is no oracle for it.

/** A case of each, with the answer of the specification. The package gives the other one. */
export const EXAMPLES = {
  'null-is-absent': { claims: { name: null }, path: ['name'], satisfied: true },
  'wrong-type-is-skipped': { claims: { degrees: [{ title: 'MSc' }, 'none'] }, path: ['degrees', null, 'title'], satisfied: false },
  'empty-array-matches': { claims: { tags: [] }, path: ['tags', null], satisfied: false },
  'string-indexes-array': { claims: { tags: ['a'] }, path: ['tags', '0'], satisfied: false },
}

const isObject = (value) => value !== null && typeof value === 'object' && !Array.isArray(value)

/** Whether `path` meets one of them in `claims`. */
export function departs(path, claims) {
  let selected = [claims]
  for (const step of path) {
    const fits = selected.filter(typeof step === 'string' ? isObject : Array.isArray)
    if (typeof step === 'string' && selected.some((value) => Array.isArray(value) && step in value)) return true
    if (step === null && fits.some((array) => array.length === 0)) return true
    if (fits.length < selected.length) return fits.length > 0
    selected = fits.flatMap((value) => (step === null ? value : step in value ? [value[step]] : []))
  }
  return selected.includes(null)
}
