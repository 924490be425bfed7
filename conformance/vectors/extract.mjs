// Makes the vector files that have no upstream copy. Source code is matched as text, and never run.

const json = (value) => `${JSON.stringify(value, null, 2)}\n`

function parsed(text) {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}

export const oneLine = (text) => `${text.trim()}\n`

/** The 1.1 suite has `bad` in the name of an invalid document. */
export function dataModel1Labels(names) {
  // Despite its name, this file holds a credential.
  const misnamed = 'example-015-zkp-vp-bad-no-credential-schema.jsonld'
  const isPresentation = (name) => name !== misnamed && /^example-(8|017)\b|-vp\b|-presentation\b/.test(name)
  const label = (name) => ({
    expected: name.includes('-bad-') ? 'invalid' : 'valid',
    kind: isPresentation(name) ? 'presentation' : 'credential',
  })
  return json(Object.fromEntries(names.map((name) => [name, label(name)])))
}

/** The 2.0 suite ends a valid document's name in `-ok`. It sets a credential's issuer, unless a bad issuer is the case. */
export function dataModel2Labels(names) {
  const label = (name) => {
    const kind = name.startsWith('presentation') ? 'presentation' : 'credential'
    const hasBadIssuer = /^credential-(no-issuer|issuer-.*(no-url|null))-fail/.test(name)
    return { expected: name.endsWith('-ok.json') ? 'valid' : 'invalid', kind, add_issuer: kind === 'credential' && !hasBadIssuer }
  }
  return json(Object.fromEntries(names.map((name) => [name, label(name)])))
}

/** The verification cases in the table of the VC-JOSE-COSE suite. */
export function joseCoseCases(source) {
  const cases = []
  for (const [entry] of source.matchAll(/'number':[^}]*/g)) {
    const member = (name) => entry.match(new RegExp(`'${name}': (?:Test\\w+\\.)?'?([^',]+)`))[1]
    if (member('fn') !== 'verify') continue
    cases.push({
      number: Number(member('number')),
      input: member('input_file'),
      key: source.match(new RegExp(`\\b${member('key_file')}: '([^']+)'`))[1],
      feature: member('feature'),
      expected: member('expected_result'),
    })
  }
  return json(cases)
}

/** The RDFC-1.0 manifest without the four graphs that are made to exhaust an implementation. */
export function withoutPoisonGraphs(text) {
  const manifest = JSON.parse(text)
  return json({ ...manifest, entries: manifest.entries.filter(({ name }) => !name.startsWith('poison')) })
}

/** The code blocks of a specification that are JSON, an HTTP message or a link, each with its section. */
export function inlineExamples(markdown) {
  const examples = []
  let section
  for (const [, heading, block] of markdown.matchAll(/^#+ (.*)$|^ *```.*\n([^]*?)\n *```/gm)) {
    if (heading !== undefined) section = heading.replace(/\{#.*\}/, '').trim()
    else if (parsed(block) !== undefined) examples.push({ section, json: parsed(block) })
    else if (/^\s*(GET |POST |HTTP\/|[a-z-]+:\/\/)/.test(block)) examples.push({ section, text: block })
  }
  return json(examples)
}

/** The hexadecimal constants of ISO/IEC 18013-5 Annex D, from a Kotlin file. */
export function annexD(source) {
  const constants = source.matchAll(/ISO_18013_5_ANNEX_D_(\w+) =([\s(+]*(?:"[0-9a-f]*"[\s+]*)+)/gi)
  return json(Object.fromEntries([...constants].map(([, name, parts]) => [name.toLowerCase(), parts.replace(/[\s("+]/g, '')])))
}

/** The request and the response of ISO/IEC TS 18013-7 Annex B. */
export function annexB(text) {
  const example = (title) => text.match(new RegExp(`^Example: ${title}\n-+\n([^]*?)\n\n-`, 'm'))[1]
  return json({
    authorization_request_object_parameters: JSON.parse(example('Authorization Request Object parameters')),
    vp_token: example('VP Token'),
  })
}
