// What a user does, from a scan to its result.
import holdfast.*
import java.time.Instant
import java.util.Base64
import kotlinx.coroutines.delay
import kotlinx.serialization.json.*

private val FORMATS = listOf(SD_JWT, "mso_mdoc", "jwt_vc_json", "ldp_vc")

private fun ClaimPath.name(): String = (segments.last() as PathSegment.Key).name

private suspend fun Phone.roundTrip(format: String, ecdsa: String) {
    signer.ecdsa = ecdsa
    val offer = offered(Credo.offer(format, "dpop" to true).text("offer"))
    same(IssuanceState.CONSENT_REQUIRED, offer.state)
    same("Harness issuer" to format, offer.offer?.run { issuerDisplay.issuerName to configurations.single().format })
    val credential = wallet.accept(offer.id).credentials.single()
    hear(EventKind.CREDENTIAL, credential.id, "added")
    same(format, credential.format)
    val algorithm = if (format == "ldp_vc") "EdDSA" else "ES256"
    same(setOf("ES256" to KeyPurpose.DPOP, algorithm to KeyPurpose.CREDENTIAL), signer.signed.toSet())

    signer.signed.clear()
    val request = Credo.request(format, "responseMode" to "direct_post.jwt")
    val flow = asked(request)
    val consent = checkNotNull(flow.consent)
    check(flow.verifier.trust.trusted && consent.satisfied && consent.encrypted)
    same(Authentication.CERTIFICATE, flow.verifier.authentication)
    val shown = consent.disclosures.single().claims
    same("\"Müller\"", shown.single { it.path.name() == "family_name" }.valueJson)
    same(PresentationState.PRESENTED, wallet.approve(flow.id).state)
    hear(EventKind.PRESENTATION, flow.id, "presented")
    same(shown.map { it.path.name() }.toSet() - "id", verified(request))
    same(setOf(algorithm to KeyPurpose.CREDENTIAL), signer.signed.toSet())
    same(listOf(HistoryEvent.PRESENTED, HistoryEvent.RECEIVED), wallet.history().map { it.event })
}

val flowCells: List<Cell> = FORMATS.map { format -> Cell("round-trip/$format", format) { roundTrip(format, DER) } } + listOf(
    Cell("round-trip/raw-signature") { roundTrip("mso_mdoc", RAW) },

    Cell("issuance/transaction-code") {
        val offer = Credo.offer(SD_JWT, "txCode" to true)
        val flow = offered(offer.text("offer"))
        same(6u, flow.offer?.txCode?.length)
        same(ErrorKind.INPUT_NEEDED, refused("tx_code_required") { wallet.accept(flow.id) }.kind)
        same(IssuanceState.ISSUED, wallet.accept(flow.id, txCode = offer.text("txCode")).state)
        val spent = refused("peer_error") { offered(offer.text("offer")) }
        same(Triple(Party.ISSUER, Step.OFFER, 404), Triple(spent.party, spent.step, spent.peerStatus?.toInt()))
    },

    Cell("issuance/login-across-a-restart") {
        val flow = offered(Credo.offer(SD_JWT, "flow" to "authcode").text("offer"))
        same(true, flow.offer?.needsLogin)
        val url = checkNotNull(wallet.accept(flow.id).authorizationUrl)
        wallet.shutdown()
        wallet = open()
        same(IssuanceState.AUTHORIZATION_REQUIRED, wallet.issuances().single().state)
        same(flow.id to IssuanceState.ISSUED, offered(Credo.logIn(url)).run { id to state })
        present()
    },

    Cell("issuance/deferred") {
        val flow = wallet.accept(offered(Credo.offer(SD_JWT, "deferred" to true).text("offer")).id)
        same(IssuanceState.DEFERRED, flow.state)
        repeat(300) {
            if (wallet.issuance(flow.id).state == IssuanceState.DEFERRED && wallet.runDueJobs() == 0u) delay(200)
        }
        same(IssuanceState.ISSUED, wallet.issuance(flow.id).state)
    },

    Cell("issuance/without-an-offer-and-cancelled") {
        val offer = offered(Credo.offer(SD_JWT, "flow" to "authcode").text("offer"))
        wallet.cancelIssuance(offer.id)
        same(ErrorKind.NOT_FOUND, refused("flow_not_found") { wallet.accept(offer.id) }.kind)
        val ids = checkNotNull(offer.offer).configurations.map { it.id }
        same(ids, wallet.startIssuance(offer.issuer, ids).offer?.configurations?.map { it.id })
    },

    Cell("issuance/attestations-picture-and-refresh") {
        val credential = wallet.accept(offered(System.getenv("ATTESTED_OFFER")).id).credentials.single()
        check("ES256" to KeyPurpose.CLIENT in signer.signed)
        same("Persoon", credential.display.name)
        same("image/svg+xml", wallet.picture(credential.id, PictureKind.LOGO).mediaType)
        refused("picture_not_found") { wallet.picture(credential.id, PictureKind.BACKGROUND) }
        same(credential.id, wallet.refresh(credential.id).credentials.single().id)
        same(HistoryEvent.REFRESHED, wallet.history(limit = 1u).single().event)
    },

    Cell("presentation/selection") {
        repeat(2) { obtain() }
        val request = Credo.request(SD_JWT)
        val flow = asked(request)
        val consent = checkNotNull(wallet.presentation(flow.id).consent)
        val other = consent.items.single().candidates.single { it.credential != consent.disclosures.single().credential }
        val choice = Choice(other.query, other.credential, other.needed)
        refused("invalid_selection") { wallet.approve(flow.id, listOf(choice.copy(claims = other.needed + other.withheld))) }
        refused("invalid_selection") { wallet.approve(flow.id, listOf(choice.copy(claims = listOf(ClaimPath(listOf(PathSegment.Every)))))) }
        same(other.credential, wallet.approve(flow.id, listOf(choice)).disclosed.single().credential)
        same(setOf("family_name", "age_over_18"), verified(request))
    },

    Cell("presentation/decline") {
        obtain()
        val request = Credo.request(SD_JWT)
        wallet.decline(asked(request).id)
        same(PresentationState.DECLINED, wallet.presentations().single().state)
        same("false", Credo.result(request).text("verified"))
    },

    Cell("presentation/dc-api") {
        val meta = json("vct_values" to obtain().types)
        val query = json("id" to "person", "format" to SD_JWT, "meta" to meta, "claims" to listOf(json("path" to listOf("family_name"))))
        val data = json(
            "response_type" to "vp_token",
            "response_mode" to "dc_api",
            "nonce" to "n-0S6_WzA2Mj-4dFh7kQp1Xy",
            "dcql_query" to json("credentials" to listOf(query)),
        )
        val flow = wallet.startDcApi(json("protocol" to "openid4vp-v1-unsigned", "data" to data).toString(), "https://shop.example")
        same(Authentication.ORIGIN, flow.verifier.authentication)
        val response = parse(checkNotNull(wallet.approve(flow.id).dcApiResponseJson)).getValue("data").jsonObject
        val token = response.getValue("vp_token").jsonObject.getValue("person").jsonArray.single().jsonPrimitive.content
        val binding = parse(String(Base64.getUrlDecoder().decode(token.substringAfterLast('~').split('.')[1])))
        same("origin:https://shop.example", binding.text("aud"))
    },

    Cell("credentials/list-show-status-delete-import") {
        val (first, second) = obtain() to obtain("mso_mdoc")
        check(first.trust.trusted && checkNotNull(first.validUntil) > Instant.now())
        val page = wallet.credentials(CredentialFilter(limit = 1u))
        val rest = wallet.credentials(CredentialFilter(after = page.next))
        same(setOf(first, second), (page.credentials + rest.credentials).toSet())
        same(listOf(second), wallet.credentials(CredentialFilter(format = "mso_mdoc")).credentials)
        same("Erika", parse(wallet.credential(first.id).claimsJson).text("given_name"))
        same(CredentialStatus.NOT_LISTED, wallet.checkStatus(first.id).state)
        val exported = wallet.exportCredential(first.id)
        wallet.deleteCredential(first.id)
        same(listOf(second.id) to 1, held() to signer.keys.size)
        same(false, wallet.importCredentials(exported.toByteArray()).credentials.single().presentable)
    },

    Cell("trust/roles-and-removal") {
        obtain()
        refused("no_role") { wallet.addAnchors(Credo.anchor(), forIssuers = false, forVerifiers = false) }
        wallet.addAnchors(Credo.anchor(), forIssuers = true, forVerifiers = false)
        same(Party.VERIFIER, refused("untrusted_verifier") { asked(Credo.request(SD_JWT)) }.party)
        same(true to false, wallet.removeAnchor(wallet.anchors().single().fingerprint).run { forIssuers to forVerifiers })
        same(false, wallet.credential(held().single()).summary.trust.trusted)
    },

    Cell("backup/restore") {
        val credential = obtain()
        val backup = wallet.backup("correct horse battery staple")
        obtain("mso_mdoc")
        refused("wrong_secret") { wallet.restore(backup, "another passphrase", replace = true) }
        refused("wallet_not_empty") { wallet.restore(backup, "correct horse battery staple") }
        same(credential.id, wallet.restore(backup, "correct horse battery staple", replace = true).needsReissue.single().id)
        same(listOf(credential.id), held())
        present()
    },
)
