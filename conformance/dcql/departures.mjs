// Where the dcql package departs from the claims path pointer of OpenID4VP 1.0 (section 7.1.1).
// A query that touches one of these is set aside and counted, since the package is no oracle for it.

const isObject = (value) => value !== null && typeof value === 'object' && !Array.isArray(value)

/** Names the departure that `path` meets in `claims`, if it meets one. */
export function departure(path, claims) {
  let selected = [claims]
  for (const step of path) {
    const fits = selected.filter(typeof step === 'string' ? isObject : Array.isArray)
    if (typeof step === 'string' && selected.some((value) => Array.isArray(value) && step in value)) {
      return 'the package applies a string to an array, where the specification has an error'
    }
    if (fits.length < selected.length) {
      return fits.length > 0 ? 'the package skips elements of the wrong type, where the specification has an error' : undefined
    }
    selected = fits.flatMap((value) => (step === null ? value : step in value ? [value[step]] : []))
  }
  return selected.includes(null) ? 'the package takes a null claim as absent, where the specification selects it' : undefined
}
