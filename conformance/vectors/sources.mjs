// Where each public vector comes from. Every file keeps the licence of its repository.
import * as extract from './extract.mjs'

/** The sets that cannot be had, each with the test that reads it. `conformance/run` reports them as not run. */
export const UNAVAILABLE = [
  { set: 'sd-jwt', test: 'format::sd_jwt::vectors::sd_jwt', why: 'its tokens are the output of a run of the reference implementation' },
  { set: 'status-list', test: 'format::status::vectors::status_lists', why: 'its lists are transcribed from the specifications' },
  {
    set: 'openid4vp mdoc transcripts',
    test: 'oid4vp::vectors::mdoc_transcripts',
    why: "they are transcribed from the specification and from another project's tests",
  },
]

/**
 * `copy` takes a file, or a folder if `from` ends in a slash. `only` and `except` name files or folders within it.
 * `derive` makes one file `with` a function, which is given the text of a file or the names in a folder.
 */
export const SOURCES = [
  {
    repository: 'w3c/vc-test-suite',
    commit: '165724edbdc728f5f8ee0fc5b6f47d940cc4a66a',
    copy: [{ from: 'test/vc-data-model-1.0/input/', to: 'vc-data-model-1/input/' }],
    derive: [{ from: 'test/vc-data-model-1.0/input/', to: 'vc-data-model-1/expected.json', with: extract.dataModel1Labels }],
  },
  {
    repository: 'w3c/vc-data-model-2.0-test-suite',
    commit: '6e075243825f50c79017de4a27089d329c093d0f',
    copy: [{ from: 'tests/input/', to: 'vc-data-model-2/input/' }],
    derive: [{ from: 'tests/input/', to: 'vc-data-model-2/expected.json', with: extract.dataModel2Labels }],
  },
  {
    repository: 'decentralized-identity/web5-spec',
    commit: 'b750135373e1517353e82d4cfffb72026c2d13cb',
    copy: [
      {
        from: 'test-vectors/',
        to: 'web5/',
        except: [
          'README.md', 'credentials/README.md', 'crypto_ed25519/README.md', 'crypto_es256k/README.md', 'did_dht/', 'did_jwk/README.md',
          'did_web/README.md', 'index.html', 'portable_did/', 'presentation_exchange/README.md', 'vc_jwt/README.md',
        ],
      },
      { from: 'spec/', to: 'web5/schemas/', only: ['did.json', 'vc-11.json', 'vp-11.json'] },
    ],
  },
  {
    repository: 'decentralized-identity/presentation-exchange',
    commit: '7cbe949c95fe1e19413b24c9b49dc34f76f5d76a',
    copy: [
      { from: 'sample-implementation/src/__fixtures__/test-vectors/', to: 'presentation-exchange/sample/' },
      { from: 'schemas/', to: 'presentation-exchange/schemas/' },
      {
        from: 'test/v1.0.0/',
        to: 'presentation-exchange/v1.0/',
        except: ['presentation-definition/test.js', 'presentation-submission/test.js', 'submission-requirements/test.js'],
      },
      {
        from: 'test/',
        to: 'presentation-exchange/v2.1/',
        except: [
          '__fixtures__/', 'presentation-definition/test.js', 'presentation-submission/test.js', 'submission-requirements/test.js',
          'v1.0.0/', 'v2.0.0/',
        ],
      },
      { from: 'sample-implementation/src/__fixtures__/test-vectors/vc-ld.json', to: 'data-integrity/did-key/ed25519-2018-vc.json' },
    ],
  },
  {
    repository: 'openid/OpenID4VCI',
    commit: '2d9fd4a6841dc93fc497690a4ea6febd802544cc',
    copy: [{ from: '1.0/examples/', to: 'openid4vci/1.0/', except: ['issuer_jwks.json'] }],
    derive: [
      {
        from: '1.0/openid-4-verifiable-credential-issuance-1_0.md',
        to: 'openid4vci/1.0/inline-examples.json',
        with: extract.inlineExamples,
      },
    ],
  },
  {
    repository: 'openid/OpenID4VCI',
    commit: '3dd8deb55ca1e9894f64e9f5c67c9aaf2c771773',
    copy: [{ from: 'examples/', to: 'openid4vci/draft-15/', except: ['credential_metadata_ldp_vc.json'] }],
  },
  {
    repository: 'openid/OpenID4VCI',
    commit: '80b2214814106e55e5fd09af3415ba4fc124b6be',
    copy: [{ from: 'examples/', to: 'openid4vci/draft-13/', except: ['credential_request_jwt_vc_json_with_claims.json'] }],
    derive: [
      {
        from: 'openid-4-verifiable-credential-issuance-1_0.md',
        to: 'openid4vci/draft-13/inline-examples.json',
        with: extract.inlineExamples,
      },
    ],
  },
  {
    repository: 'openid-certification/conformance-suite',
    commit: '12f2a4dac6462f8a4e95968bc7e478e02881e1a7',
    copy: [
      { from: 'src/main/resources/json-schemas/oid4vci/', to: 'openid4vci/schemas/' },
      { from: 'src/main/resources/json-schemas/oid4vp/', to: 'openid4vp/schemas/' },
      {
        from: 'src/test/resources/metadata/openid4vci-1_0/',
        to: 'field/oidf/',
        only: [
          'credential-issuer-metadata-dresden-komm-pass.json', 'invalid-openid-credential-issuer-metadata-bdr-example1.json',
          'invalid-openid-credential-issuer-metadata-ebsi.json', 'valid-oauth-authorization-server-metadata-mock-full.json',
          'valid-openid-credential-issuer-metadata-claims-path-pointer-null.json', 'valid-openid-credential-issuer-metadata-eudiw.json',
          'valid-openid-credential-issuer-metadata-mock-full.json',
        ],
      },
    ],
  },
  {
    repository: 'openid/OpenID4VP',
    commit: '46f6965b07e99ea84c9d74d1a262e264427c64f7',
    copy: [
      {
        from: '1.0/examples/',
        to: 'openid4vp/1.0/',
        except: [
          'digital_credentials_api/signed_request_payload.json', 'digital_credentials_api/signed_request_payload_compact.json',
          'request/request_object_client_id_did.json', 'sd_jwt_vcld/01/disclosures.md', 'sd_jwt_vcld/README.md',
        ],
      },
    ],
    derive: [
      { from: '1.0/openid-4-verifiable-presentations-1_0.md', to: 'openid4vp/1.0/inline-examples.json', with: extract.inlineExamples },
    ],
  },
  {
    repository: 'openid/OpenID4VP',
    commit: '1e0fcd165ed2b066357db57d1cffeb2d25c28410',
    copy: [
      {
        from: 'examples/',
        to: 'openid4vp/draft-24/',
        except: [
          'credentials/ac_vc.json', 'digital_credentials_api/', 'request/pd_ac_vc.json', 'request/pd_ac_vc_sd.json',
          'request/pd_mdl_iso_cbor.json', 'request/vp_token_type_and_claims ac.json', 'request/vp_token_type_only_ac.json',
          'request/vp_token_type_only_ac_and_ldp.json', 'response/ac_vp_sd.json', 'response/id_token_ref_vp_token_ac.json',
          'response/mdl_iso_cbor.json', 'response/ps_ac_vc_sd.json', 'response/vp_token_ac.json', 'response/vp_token_multiple_vps.json',
        ],
      },
    ],
  },
  {
    repository: 'openid/OpenID4VP',
    commit: 'b639e0ab25a2a9f4dcd680fa1e2643a358a8a929',
    copy: [
      {
        from: 'examples/',
        to: 'openid4vp/draft-18/',
        except: [
          '.DS_Store', 'credentials/ac_vc.json', 'request/pd_ac_vc.json', 'request/pd_ac_vc_sd.json',
          'request/vp_token_type_and_claims ac.json', 'request/vp_token_type_only_ac.json', 'request/vp_token_type_only_ac_and_ldp.json',
          'response/ac_vp_sd.json', 'response/id_token_ref_vp_token_ac.json', 'response/mdl_iso_cbor.json', 'response/ps_ac_vc_sd.json',
          'response/vp_token_ac.json', 'response/vp_token_multiple_vps.json',
        ],
      },
    ],
    derive: [
      { from: 'openid-4-verifiable-presentations-1_0.md', to: 'openid4vp/draft-18/inline-examples.json', with: extract.inlineExamples },
    ],
  },
  {
    repository: 'eu-digital-identity-wallet/eudi-lib-ios-wallet-kit',
    commit: '1481048ab85d00fd77db2f2a0d188703a9efe317',
    copy: [
      {
        from: 'Tests/EudiWalletKitTests/Resources/',
        to: 'openid4vp/dcql-eudi/',
        except: [
          'dev-python-openid-credential-issuer.json', 'mdoc-mdl.txt', 'pid-demo-openid-credential-issuer.json',
          'pid_demo_current_doc_claims_order.json', 'pidissuerca02_ut.der', 'sjwt-mdl.txt', 'sjwt-pid-address.txt', 'sjwt-pid-de.txt',
          'sjwt-pid-kotlin.txt', 'sjwt-pid-python.txt',
        ],
      },
      {
        from: 'Tests/EudiWalletKitTests/Resources/',
        to: 'field/eudi/',
        only: [
          'dev-python-openid-credential-issuer.json', 'pid-demo-openid-credential-issuer.json', 'sjwt-pid-address.txt', 'sjwt-pid-de.txt',
          'sjwt-pid-python.txt',
        ],
      },
    ],
  },
  {
    repository: 'walt-id/waltid-identity',
    commit: 'b19fda24510c7543f3c3dcad1daf2d77f4a168d1',
    copy: [
      {
        from: 'waltid-services/waltid-wallet-api/src/test/resources/credential-status/entra-did-doc.json',
        to: 'field/waltid/entra-did-doc.json',
      },
      {
        from: 'waltid-applications/waltid-cli/src/jvmTest/resources/presexch/',
        to: 'field/waltid/',
        only: ['openbadge_presdef_vc_type.json', 'openbadge_pressub_vc_type.json'],
      },
      { from: 'waltid-applications/waltid-cli/src/jvmTest/resources/vp/openbadge_vc_type.jwt', to: 'field/waltid/openbadge_vc_type.jwt' },
      {
        from: 'waltid-applications/waltid-cli/src/jvmTest/resources/vc/openbadgecredential_sample.signed.json',
        to: 'field/waltid/openbadgecredential_sample.signed.jwt',
      },
    ],
  },
  {
    repository: 'openwallet-foundation/multipaz',
    commit: 'af670c68e15fe85087409aa4c8a96944ac8f160d',
    derive: [
      {
        from: 'multipaz/src/commonTest/kotlin/org/multipaz/mdoc/TestVectors.kt',
        to: 'mdoc/iso-18013-5-annex-d.json',
        with: extract.annexD,
      },
    ],
  },
  {
    repository: 'awoie/annex-b-examples',
    commit: '2827863ad89f16a71cd6383a09a2c71b78fa506f',
    derive: [{ from: 'examples/annex-b-examples.txt', to: 'mdoc/iso-18013-7-annex-b.json', with: extract.annexB }],
  },
  {
    repository: 'spruceid/isomdl',
    commit: 'fcb49d15ad9d54afa028a12183ee7fab1e46a5dc',
    copy: [
      { from: 'test/presentation/', to: 'mdoc/isomdl/certs/', except: ['reader_key.pem'] },
      { from: 'test/vical/', to: 'mdoc/vical/' },
      { from: 'test/issuance/issuer-cert.pem', to: 'mdoc/isomdl/certs/issuer-cert.pem' },
    ],
    derive: [
      { from: 'test/definitions/cose_key/ec_p256.cbor', to: 'mdoc/isomdl/ec_p256.hex', with: extract.oneLine },
      { from: 'test/definitions/issuer_signed.cbor', to: 'mdoc/isomdl/issuer_signed.hex', with: extract.oneLine },
    ],
  },
  {
    repository: 'w3c/vc-di-eddsa',
    commit: 'abb673eb9df673e24a8eaf939337de74759b5f8d',
    copy: [{ from: 'TestVectors/', to: 'data-integrity/eddsa/' }],
  },
  {
    repository: 'w3c/vc-di-ecdsa',
    commit: '00781de52c036723bbd88d89b07818a2914a6b9e',
    copy: [{ from: 'TestVectors/', to: 'data-integrity/ecdsa/' }],
  },
  {
    repository: 'w3c/vc-di-bbs',
    commit: 'e33bf8be5929e1f25527608f854023af467e3296',
    copy: [
      { from: 'TestVectors/', to: 'data-integrity/bbs/', except: ['FeatureInputs/', 'HolderBinding/', 'Pseudonym/', 'PseudonymHB/'] },
    ],
  },
  {
    repository: 'decentralized-identity/JWS-Test-Suite',
    commit: '39547f5dc6da289a3f7e460fd6b782b9c9dc898b',
    copy: [
      { from: 'data/keys/', to: 'data-integrity/jws-2020/keys/' },
      {
        from: 'data/implementations/transmute/',
        to: 'data-integrity/jws-2020/signed/',
        only: [
          'credential-1--key-0-ed25519.vc-jwt.json', 'credential-1--key-0-ed25519.vc.json', 'credential-1--key-1-secp256k1.vc-jwt.json',
          'credential-1--key-1-secp256k1.vc.json', 'credential-1--key-2-secp256r1.vc-jwt.json', 'credential-1--key-2-secp256r1.vc.json',
          'credential-1--key-3-secp384r1.vc-jwt.json', 'credential-1--key-3-secp384r1.vc.json', 'credential-3--key-0-ed25519.vc-jwt.json',
          'credential-3--key-0-ed25519.vc.json', 'credential-3--key-1-secp256k1.vc-jwt.json', 'credential-3--key-1-secp256k1.vc.json',
          'credential-3--key-2-secp256r1.vc-jwt.json', 'credential-3--key-2-secp256r1.vc.json',
          'credential-3--key-3-secp384r1.vc-jwt.json', 'credential-3--key-3-secp384r1.vc.json',
          'presentation-1--key-0-ed25519.vp-jwt.json', 'presentation-1--key-0-ed25519.vp.json',
          'presentation-1--key-1-secp256k1.vp-jwt.json', 'presentation-1--key-1-secp256k1.vp.json',
          'presentation-1--key-2-secp256r1.vp-jwt.json', 'presentation-1--key-2-secp256r1.vp.json',
          'presentation-1--key-3-secp384r1.vp-jwt.json', 'presentation-1--key-3-secp384r1.vp.json',
        ],
      },
      {
        from: 'data/implementations/spruce/',
        to: 'data-integrity/jws-2020/signed/',
        only: ['credential-1--key-4-rsa2048.vc-jwt.json', 'credential-1--key-4-rsa2048.vc.json'],
      },
    ],
  },
  {
    repository: 'transmute-industries/verifiable-data',
    commit: '6e77985eb585897d1b7abd352ee688e51fc66a06',
    copy: [
      {
        from: 'packages/linked-data-proof/src/__tests__/JsonWebSignature2020.digitalbazaar/__fixtures__/doc.signed.json',
        to: 'data-integrity/did-key/jws-2020-vc.json',
      },
      {
        from: 'packages/vc.js/src/vc-ld/__tests__/JsonWebSignature2020.digitalbazaar/__fixtures__/verifiablePresentation.json',
        to: 'data-integrity/did-key/jws-2020-vp.json',
      },
    ],
  },
  {
    repository: 'w3c/rdf-canon',
    commit: '15619df2fda7a4ca88308733789b6774517f9638',
    copy: [
      {
        from: 'tests/rdfc10/',
        to: 'rdf-canon/rdfc10/',
        except: [
          'test044-in.nq', 'test044-rdfc10.nq', 'test045-in.nq', 'test045-rdfc10.nq', 'test046-in.nq', 'test046-rdfc10.nq',
          'test074-in.nq',
        ],
      },
    ],
    derive: [{ from: 'tests/manifest.jsonld', to: 'rdf-canon/manifest.jsonld', with: extract.withoutPoisonGraphs }],
  },
  {
    repository: 'w3c-ccg/did-method-key',
    commit: 'f5abee840c31e92cd1ac11737e0b62103ab99d21',
    copy: [{ from: 'test-vectors/', to: 'did/did-key/' }],
  },
  {
    repository: 'eu-digital-identity-wallet/eudi-lib-jvm-openid4vci-kt',
    commit: 'e1336d6631084f342f925a07f11f01162c611fd5',
    copy: [
      {
        from: 'src/test/resources/eu/europa/ec/eudi/openid4vci/internal/',
        to: 'field/eudi/',
        only: [
          'credential_issuer_metadata_valid.json', 'credential_issuer_metadata_with_reuse_policy_compact.json',
          'credential_offer_with_blank_pre_authorized_code.json', 'oauth_authorization_server_metadata.json',
          'openid-credential-issuer-signed-metadata-x5c.jwt', 'sample_credential_offer.json', 'sample_credential_offer_auth_code.json',
        ],
      },
      {
        from: 'src/test/resources/well-known/',
        to: 'field/eudi/',
        only: [
          'openid-configuration.json', 'openid-credential-issuer_attestation_proof_supported.json',
          'openid-credential-issuer_encrypted_responses.json',
        ],
      },
    ],
  },
  {
    repository: 'eu-digital-identity-wallet/eudi-lib-jvm-siop-openid4vp-kt',
    commit: 'e987aebc1f9b7d8c66779c44ed3b24865169846b',
    copy: [
      { from: 'src/test/resources/dcql/eudi_msomdoc_pid_dcql_query.json', to: 'field/eudi/eudi_msomdoc_pid_dcql_query.json' },
      { from: 'src/test/resources/example/', to: 'field/eudi/' },
    ],
  },
  {
    repository: 'swiyu-admin-ch/eidch-ios-wallet',
    commit: 'e1e9b8c4480d052f7955fa649ab9f94d168ab3ba',
    copy: [
      {
        from: 'Modules/Features/BITOpenID/Sources/BITOpenID/Resources/',
        to: 'field/swiyu/',
        only: [
          'access-token.json', 'multipass-credential-metadata.json', 'oid-credential-offer.json', 'openid-configuration.json',
          'uetliberg-credential-metadata-noclaims.json', 'uetliberg-credential-metadata.json',
        ],
      },
      {
        from: 'Modules/Features/BITOpenID/Sources/BITOpenID/Resources/credential-response/credential-response.json',
        to: 'field/swiyu/credential-response.json',
      },
      {
        from: 'Modules/Features/BITOpenID/Sources/BITOpenID/Resources/request-objects/',
        to: 'field/swiyu/',
        only: ['request-object-multipass-jwt.txt', 'request-object-multipass.json'],
      },
      {
        from: 'Modules/Features/BITOpenID/Sources/BITOpenID/Resources/status/token-status-list.txt',
        to: 'field/swiyu/token-status-list.txt',
      },
      {
        from: 'Modules/Features/BITOpenID/Sources/BITOpenID/Resources/type-metadata/typemetadata-standard.json',
        to: 'field/swiyu/typemetadata-standard.json',
      },
    ],
  },
  {
    repository: 'mosip/vc-verifier',
    commit: '70a8433998a3d74b506258ba5f1e78a79339ea82',
    copy: [
      {
        from: 'vc-verifier/kotlin/vcverifier/src/test/resources/sd-jwt_vc/',
        to: 'field/animo/',
        only: ['sdJwtWithClaimsInDisclosure.txt', 'sdJwtWithKbJwtES256.txt', 'sdJwtWithRootLevelSd.txt', 'sdJwtWithRootLevelSd2.txt'],
      },
      {
        from: 'vc-verifier/kotlin/vcverifier/src/test/resources/ldp_vc/',
        to: 'field/mosip/',
        only: [
          'ES256KSignedMockVC.json', 'Ed25519Signature2018SignedVC-did.json', 'Ed25519Signature2020SignedSunbirdVC.json',
          'mosipRevokedStatusList.json', 'mosipUnrevokedStatusList.json',
        ],
      },
      {
        from: 'vc-verifier/kotlin/vcverifier/src/test/resources/vp/',
        to: 'field/mosip/',
        only: [
          'Ed25519Signature2018SignedVP-didKey.json', 'Ed25519Signature2020SignedVP-didKey.json',
          'JsonWebSignature2020SignedVP-didJws.json',
        ],
      },
      { from: 'vc-verifier/kotlin/vcverifier/src/test/resources/vp/public_key/', to: 'field/mosip/' },
      {
        from: 'vc-verifier/kotlin/vcverifier/src/test/resources/contexts/',
        to: 'field/mosip/',
        only: ['farmer-context.json', 'insurance-context.json'],
      },
      {
        from: 'vc-verifier/kotlin/vcverifier/src/test/resources/sd-jwt_vc/',
        to: 'field/mosip/',
        only: ['sdJwtSha384Alg.txt', 'sdJwtSha512Alg.txt'],
      },
    ],
  },
  {
    repository: 'spruceid/sprucekit-mobile',
    commit: '3c194291be2b524b96d9a837bddbd99986fe0aab',
    copy: [
      {
        from: 'rust/tests/examples/',
        to: 'field/spruce/',
        only: ['18013_7_dcql_query.json', '18013_7_presentation_definition.json', 'alumni_vc.json', 'vehicle_title.json', 'vvt.jwt'],
      },
      { from: 'rust/tests/examples/dc+sd-jwt.jwt', to: 'field/spruce/dc-sd-jwt.jwt' },
    ],
  },
  {
    repository: 'spruceid/oid4vci-rs',
    commit: 'b8d08a75f088d9e622a040eb9e5d89305464c2e9',
    copy: [{ from: 'src/tests/profile/w3c_vc/issuer_metadata.json', to: 'field/spruce/issuer_metadata_w3c_vc.json' }],
  },
  {
    repository: 'MatthiasValvekens/certvalidator',
    commit: '9892c0d6b6e32d3ac089715c163ae4e752ed02dc',
    copy: [{ from: 'tests/fixtures/nist_pkits/', to: 'x509/pkits/', except: ['pkits-user-notice.json', 'readme.md'] }],
  },
  {
    repository: 'w3c/vc-jose-cose-test-suite',
    commit: 'ff6be51dc4d3c373dfaffa9a634cf751faf5285a',
    copy: [{ from: 'tests/input/', to: 'vc-jose-cose/' }],
    derive: [{ from: 'tests/test-mapping.js', to: 'vc-jose-cose/expected.json', with: extract.joseCoseCases }],
  },
]
