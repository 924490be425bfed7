// The least of an issuer and a verifier that a large credential can pass through. It checks nothing.
import { text } from 'node:stream/consumers'
import { listen } from '../lib/server.mjs'
import { times, TYPE } from './inputs.mjs'

const GRANT = 'urn:ietf:params:oauth:grant-type:pre-authorized_code'

function configuration(format, index) {
  const display = (name) => ['en', 'de', 'fr'].map((locale) => ({ name, locale }))
  const isMdoc = format === 'mso_mdoc'
  return {
    format,
    [isMdoc ? 'doctype' : 'vct']: TYPE,
    cryptographic_binding_methods_supported: [isMdoc ? 'cose_key' : 'jwk'],
    proof_types_supported: { jwt: { proof_signing_alg_values_supported: ['ES256'] } },
    credential_metadata: {
      display: display(`Credential ${index}`),
      claims: times(10, (claim) => ({ path: isMdoc ? [TYPE, `c${claim}`] : [`c${claim}`], display: display(`Claim ${claim}`) })),
    },
  }
}

/** `issue` gets the holder's key. `padding` is that many more bytes of metadata. */
export async function startPeer({ format = 'dc+sd-jwt', issue, configurations = 1, padding = 0 } = {}) {
  const { app, url } = await listen({ parseBodies: false })
  const metadata = {
    credential_issuer: url,
    credential_endpoint: `${url}/credential`,
    credential_configurations_supported: Object.fromEntries(times(configurations, (index) => [`k${index}`, configuration(format, index)])),
    padding: 'a'.repeat(padding),
  }
  const responses = []
  app.get('/.well-known/openid-credential-issuer', (_, response) => response.json(metadata))
  app.get('/.well-known/oauth-authorization-server', (_, response) =>
    response.json({ issuer: url, token_endpoint: `${url}/token`, grant_types_supported: [GRANT], 'pre-authorized_grant_anonymous_access_supported': true }))
  app.post('/token', (_, response) => response.json({ access_token: 'token', token_type: 'Bearer' }))
  app.post('/credential', async (request, response) => {
    const [proof] = JSON.parse(await text(request)).proofs.jwt
    response.json({ credentials: [{ credential: issue(JSON.parse(Buffer.from(proof.split('.')[0], 'base64url')).jwk) }] })
  })
  app.post('/response', async (request, response) => {
    responses.push(JSON.parse(new URLSearchParams(await text(request)).get('vp_token')))
    response.json({})
  })
  const json = (document) => Buffer.from(JSON.stringify(document))
  return {
    app,
    url,
    responses,
    offer: json({ credential_issuer: url, credential_configuration_ids: [`k${configurations - 1}`], grants: { [GRANT]: { 'pre-authorized_code': 'code' } } }),
    request: (dcql_query) => json({
      client_id: `redirect_uri:${url}/response`,
      response_uri: `${url}/response`,
      response_type: 'vp_token',
      response_mode: 'direct_post',
      nonce: 'n-0123456789abcdef012345',
      dcql_query,
    }),
  }
}
