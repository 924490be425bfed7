// Verification beside the isomdl and ssi crates, on credentials that other libraries issued.
import { execFileSync } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { ldpVc } from '../conformance/lib/formats/ldp-vc.mjs'
import { mdoc } from '../conformance/lib/formats/mdoc.mjs'
import { newDidKey } from '../conformance/lib/keys.mjs'
import { PERSON } from '../conformance/lib/person.mjs'
import { createPki } from '../conformance/lib/pki.mjs'

const MANIFEST = fileURLToPath(new URL('crates/Cargo.toml', import.meta.url))

/** The median µs of `ours` and `theirs`, by format. */
export async function verificationTimes() {
  const [pki, holder] = [createPki(), await newDidKey()]
  const [issued, document] = [await mdoc(pki).issue(holder), await (await ldpVc('eddsa-rdfc-2022')).issue(holder)]
  const altered = Buffer.from(issued, 'base64url')
  altered.write('X', altered.lastIndexOf('org.example.person.1'))
  const forged = {
    mdoc: altered.toString('base64url'),
    ldp_vc: JSON.stringify(document).replace(PERSON.given_name, 'Mallory'),
  }
  const input = JSON.stringify({ anchor: pki.root.chainPem, mdoc: issued, ldp_vc: JSON.stringify(document), forged })
  return JSON.parse(execFileSync('cargo', ['run', '--release', '--quiet', '--manifest-path', MANIFEST], { input, stdio: ['pipe', 'pipe', 'inherit'] }))
}
