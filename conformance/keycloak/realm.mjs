// Sets up a realm that issues credentials, through Keycloak's admin API, and makes offers in it.
import { execFileSync } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { PERSON } from '../lib/person.mjs'

export const CLIENT_ID = 'holdfast'
export const USER = { username: 'erika', password: randomUUID() }
export const BATCH_SIZE = 3
const CONTEXT = 'https://www.w3.org/2018/credentials/v1'
const KEY_PROVIDER = 'org.keycloak.keys.KeyProvider'

async function call(url, { token, json, form } = {}) {
  const response = await fetch(url, {
    method: json || form ? 'POST' : 'GET',
    headers: { ...(token && { authorization: `Bearer ${token}` }), ...(json && { 'content-type': 'application/json' }) },
    body: json ? JSON.stringify(json) : form && new URLSearchParams(form),
  })
  const text = await response.text()
  if (!response.ok) throw new Error(`${url} answered ${response.status}: ${text}`)
  return text && JSON.parse(text)
}

async function login(realmUrl, clientId, user) {
  return (await call(`${realmUrl}/protocol/openid-connect/token`, { form: { grant_type: 'password', client_id: clientId, ...user } })).access_token
}

/** Keycloak reads a realm's keystores from that realm's data folder only. */
function keyProvider(home, realm, { key, anchorPem }) {
  const cwd = join(home, 'data', realm)
  mkdirSync(cwd, { recursive: true })
  writeFileSync(join(cwd, 'key.pem'), key.pem + key.chainPem + anchorPem, { mode: 0o600 })
  const password = randomUUID()
  execFileSync('openssl', ['pkcs12', '-export', '-in', 'key.pem', '-name', 'issuer', '-out', 'issuer.p12', '-passout', `pass:${password}`], { cwd })
  const config = {
    keystore: join(cwd, 'issuer.p12'), keystoreType: 'PKCS12', keystorePassword: password, keyAlias: 'issuer', keyPassword: password,
    algorithm: 'ES256', keyUse: 'sig', priority: '200', ...(key.kid && { kid: key.kid }),
  }
  return {
    name: 'issuer',
    providerId: 'java-keystore',
    providerType: KEY_PROVIDER,
    config: Object.fromEntries(Object.entries(config).map(([name, value]) => [name, [value]])),
  }
}

function scopeFor({ format, vct, credential_definition: definition, cryptographic_binding_methods_supported: bound }, issuerDid) {
  const mapper = (name, type, config) => ({ name, protocol: 'oid4vc', protocolMapper: `oid4vc-${type}-mapper`, config: { 'claim.name': name, ...config } })
  return {
    name: (vct ?? definition.type.at(-1)).replace(/\W/g, '_'),
    protocol: 'oid4vc',
    attributes: {
      'include.in.token.scope': 'true',
      'vc.format': format,
      'vc.credential_signing_alg': 'ES256',
      ...(bound && { 'vc.binding_required': 'true', 'vc.binding_required_proof_types': 'jwt', 'vc.cryptographic_binding_methods_supported': 'jwk' }),
      ...(vct
        ? { 'vc.verifiable_credential_type': vct }
        : { 'vc.supported_credential_types': definition.type.join(), 'vc.credential_contexts': CONTEXT, 'vc.issuer_did': issuerDid }),
    },
    protocolMappers: [
      mapper('given_name', 'user-attribute', { userAttribute: 'firstName' }),
      mapper('family_name', 'user-attribute', { userAttribute: 'lastName' }),
      mapper('birth_date', 'static-claim', { staticValue: PERSON.birth_date }),
      // Without the context mapper, a credential's only context is one that the data model does not define.
      vct ? mapper('iat', 'issued-at-time-claim', { valueSource: 'COMPUTE' }) : mapper('context', 'context', { context: CONTEXT }),
    ],
  }
}

/** Creates the realm, with a credential for each of `kinds` that `key` signs. Resolves to its issuer URL and a maker of offers. */
export async function createRealm({ url, admin, home }, realm, kinds, signing) {
  const token = await login(`${url}/realms/master`, 'admin-cli', admin)
  const manage = (path, json) => call(`${url}/admin/realms/${realm}/${path}`, { token, json })
  const attributes = { 'oid4vci.batch_credential_issuance.batch_size': String(BATCH_SIZE) }
  await call(`${url}/admin/realms`, { token, json: { realm, enabled: true, verifiableCredentialsEnabled: true, attributes } })
  await manage('components', keyProvider(home, realm, signing))
  await manage('components', { name: 'encryption', providerId: 'ecdh-generated', providerType: KEY_PROVIDER, config: { ecdhAlgorithm: ['ECDH-ES'] } })

  const scopes = new Map(kinds.map((kind) => [kind, scopeFor(kind.metadata, signing.key.did)]))
  for (const scope of scopes.values()) await manage('client-scopes', scope)
  await manage('clients', {
    clientId: CLIENT_ID,
    publicClient: true,
    directAccessGrantsEnabled: true,
    redirectUris: ['http://127.0.0.1/callback'],
    defaultClientScopes: ['basic', 'profile', 'roles'],
    optionalClientScopes: [...scopes.values()].map(({ name }) => name),
    attributes: { 'oid4vci.enabled': 'true', 'pkce.code.challenge.method': 'S256' },
  })
  await manage('users', {
    username: USER.username,
    enabled: true,
    firstName: PERSON.given_name,
    lastName: PERSON.family_name,
    email: 'erika@example.org',
    emailVerified: true,
    credentials: [{ type: 'password', value: USER.password }],
  })
  const [{ id }] = await manage(`users?username=${USER.username}`)
  await manage(`users/${id}/role-mappings/realm`, [await manage('roles/credential-offer-create')])
  for (const { name } of scopes.values()) await manage(`users/${id}/vc/credentials`, { credentialScopeName: name })

  const issuer = `${url}/realms/${realm}`
  return {
    issuer,
    configurationOf: (kind) => scopes.get(kind).name,
    async offer(kind, { preAuthorized = true } = {}) {
      const query = new URLSearchParams({ credential_configuration_id: scopes.get(kind).name, pre_authorized: preAuthorized, target_user: USER.username })
      const made = await call(`${issuer}/protocol/oid4vc/create-credential-offer?${query}`, { token: await login(issuer, CLIENT_ID, USER) })
      return `openid-credential-offer://?credential_offer_uri=${encodeURIComponent(`${made.issuer}/${made.nonce}`)}`
    },
  }
}
