// The cells of the matrix, and what it takes to pass one.
import { versionOf } from '../../lib/suite.mjs'
import { CLAIMS, FORMATS, goesWhole, REQUESTED, W3C_SD_JWT } from './catalog.mjs'

const ISSUANCE = {
  preauth: {},
  'preauth+txcode': { txCode: true },
  'preauth+dpop': { dpop: true },
  'preauth+batch': { batch: true },
  'preauth+deferred': { deferred: true },
  'preauth+txcode+dpop+batch+deferred': { txCode: true, dpop: true, batch: true, deferred: true },
  authcode: { flow: 'authcode' },
  'authcode+dpop': { flow: 'authcode', dpop: true },
  'authcode-credo': { flow: 'authcode', as: 'credo' },
  'authcode-credo+dpop': { flow: 'authcode', as: 'credo', dpop: true },
}
const DRAFT_ISSUANCE = ['preauth', 'preauth+txcode', 'preauth+batch', 'authcode']
const PRESENTATION = { v1: '1.0', draft24: 'draft 24', draft21: 'draft 21' }

function* candidates() {
  for (const format of FORMATS) {
    for (const [version, variants] of [['1.0', Object.keys(ISSUANCE)], ['draft', DRAFT_ISSUANCE]]) {
      for (const variant of variants) {
        yield {
          name: `issue/${format}/${version}/${variant}`,
          flow: `OpenID4VCI ${version === 'draft' ? 'drafts 11 to 14' : version}`,
          passphrase: version === '1.0' && variant === 'preauth',
          offer: { format, version, ...ISSUANCE[variant] },
          request: { format },
        }
      }
    }
    for (const version of Object.keys(PRESENTATION)) {
      for (const query of ['dcql', 'pe']) {
        for (const responseMode of ['direct_post', 'direct_post.jwt']) {
          for (const clientId of ['x509_san_dns', 'x509_hash', 'did', 'redirect_uri']) {
            yield {
              name: `present/${format}/${version}/${query}/${responseMode}/${clientId}`,
              flow: `OpenID4VP ${PRESENTATION[version]}, ${query === 'pe' ? 'Presentation Exchange' : 'DCQL'}`,
              offer: { format },
              request: { format, version, query, responseMode, clientId },
            }
          }
        }
      }
    }
  }
}

/** Credo's verifier has no `jwt_vc_json-ld`, and takes a W3C SD-JWT only by DCQL. */
function* furtherFormats() {
  for (const [format, asked] of [[W3C_SD_JWT, W3C_SD_JWT], ['jwt_vc_json-ld', 'jwt_vc_json']]) {
    for (const [version, variant] of [['1.0', 'preauth'], ['1.0', 'preauth+batch'], ['draft', 'preauth']]) {
      yield {
        name: `issue/${format}/${version}/${variant}`,
        flow: `OpenID4VCI ${version === 'draft' ? 'drafts 11 to 14' : version}`,
        offer: { format, version, ...ISSUANCE[variant] },
        request: { format: asked },
      }
    }
  }
}

/** Why Credo cannot do a cell against itself, if it cannot. `holder.mjs --excluded` tries these again. */
function exclusion({ request: { format, version, query, responseMode, clientId } }) {
  if (version === 'v1' && query === 'pe') return 'no PE in v1'
  if (version === 'draft21' && query === 'dcql') return 'no DCQL in draft 21'
  if (format === 'mso_mdoc' && version?.startsWith('draft') && responseMode === 'direct_post') return 'draft mdoc needs an encrypted response'
  if (version === 'draft21' && clientId === 'x509_hash') return 'no x509_hash in draft 21'
  if (format === 'mso_mdoc' && version === 'draft24' && clientId !== 'x509_san_dns') return 'the holder signs the v1 transcript, the verifier expects the draft one'
}

export function cells(peer, { excluded = false, further = false } = {}) {
  const version = versionOf('@credo-ts/core', new URL('..', import.meta.url))
  return [...candidates(), ...(further ? furtherFormats() : [])]
    .filter((cell) => Boolean(exclusion(cell)) === excluded)
    .map((cell) => ({ ...cell, peer: 'Credo', version, format: cell.offer.format, run: (wallet) => runCell(peer, wallet, cell) }))
}

/** Issues to an empty wallet, has it present, and throws unless the peer saw what it should. */
async function runCell(peer, wallet, cell) {
  const { format, flow, batch } = cell.offer
  const offer = await peer.offer(cell.offer)
  await wallet.accept(offer.offer, { txCode: offer.txCode, followRedirects: flow === 'authcode' })
  const { issued, state } = await peer.issuance(offer.id)
  if (issued === 0) throw new Error(`issuer issued nothing (${state})`)
  if (batch && issued < 2) throw new Error('a batch was on offer but the wallet asked for one credential')

  const request = await peer.request(cell.request)
  let walletError
  await wallet.present(request.request).catch((error) => (walletError = error))
  const { verified, disclosedClaims, error } = await peer.result(request.id)
  if (!verified) throw new Error(`verifier: ${error}${walletError ? `; wallet: ${walletError.message}` : ''}`)
  if (walletError) throw walletError

  const missing = REQUESTED.filter((name) => disclosedClaims[name] !== CLAIMS[name])
  if (missing.length > 0) throw new Error(`not disclosed: ${missing.join(', ')}`)
  const extra = Object.keys(disclosedClaims).filter((name) => !REQUESTED.includes(name))
  if (extra.length > 0 && !goesWhole(format)) throw new Error(`disclosed without being asked: ${extra.join(', ')}`)
}
