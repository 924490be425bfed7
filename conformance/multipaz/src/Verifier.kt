// Multipaz's OpenID4VP verifier. Each call brings the session's parameters, so that a response can be verified under other ones.
import kotlin.time.Clock
import kotlin.time.Duration.Companion.minutes
import kotlinx.serialization.json.*
import org.multipaz.crypto.EcPrivateKey
import org.multipaz.crypto.X509Cert
import org.multipaz.openid.OpenID4VP
import org.multipaz.sdjwt.SdJwtKb
import org.multipaz.trustmanagement.ConfigurableTrustManager
import org.multipaz.trustmanagement.TrustEntryX509Cert
import org.multipaz.trustmanagement.TrustMetadata
import org.multipaz.verification.*

/** A session with a `responseUri` is one by redirect. Any other is over the Digital Credentials API. */
private suspend fun openSession(parameters: JsonObject): VerificationSession {
    val version = OpenID4VP.Version.valueOf(parameters.text("version"))
    val origin = parameters.text("origin")
    val responseUri = parameters.textOrNull("responseUri")
    val encryptionKey = parameters["encryptionKey"]?.let { EcPrivateKey.fromJwk(it.jsonObject) }
    val clients = parameters.getValue("clients").jsonArray.map { VerifierIdentity(certifiedKey(it.jsonObject), it.jsonObject.text("clientId")) }
    val json = OpenID4VP.generateRequest(
        version = version,
        origin = origin,
        nonce = parameters.text("nonce"),
        responseEncryptionKey = encryptionKey?.publicKey,
        verifierIdentities = clients,
        responseMode = if (responseUri == null) OpenID4VP.ResponseMode.DC_API else OpenID4VP.ResponseMode.DIRECT_POST,
        responseUri = responseUri,
        dcqlQuery = parameters.child("dcql"),
    ).toString()
    val request = when {
        responseUri != null -> VerificationSession.OpenID4VPUriSchemeRequest(clients.single().clientId!!, encryptionKey, json)
        version == OpenID4VP.Version.DRAFT_24 -> VerificationSession.DcOpenID4VPDraft24Request(origin, encryptionKey, json)
        else -> VerificationSession.DcOpenID4VPRequest(origin, encryptionKey, json)
    }
    return VerificationSession(listOf(request))
}

/** `{"request"}` with a request object for a redirect, and `{"requests"}` for the Digital Credentials API. */
suspend fun createRequest(parameters: JsonObject): JsonElement {
    val session = openSession(parameters)
    val redirect = session.findOrNull<VerificationSession.OpenID4VPUriSchemeRequest>() ?: return session.getDcRequest()
    return Json.parseToJsonElement(redirect.openID4VPRequest)
}

private suspend fun readResponse(session: VerificationSession, response: JsonObject): OpenID4VPPresentmentRecord {
    val record = when (session.requests.single()) {
        is VerificationSession.OpenID4VPUriSchemeRequest ->
            session.processOpenID4VPUriSchemeResponse(response.mapValues { it.value.jsonPrimitive.content })
        else -> session.processDcResponse(response)
    }
    return record as OpenID4VPPresentmentRecord
}

/** A record's `verify` takes the issuer's key from the credential, and leaves trust to its caller. */
private suspend fun checkIssuer(presentation: VerifiedPresentation, anchor: X509Cert) {
    val trustManager = ConfigurableTrustManager("issuers", listOf(TrustEntryX509Cert("anchor", TrustMetadata(), anchor)))
    val result = trustManager.verify(presentation.documentSignerCertChain!!.certificates, docType = null)
    if (!result.isTrusted) throw IllegalStateException("The issuer is not trusted", result.error)
}

/** A record's `verify` accepts any `aud`, so the key-binding JWT is verified a second time. Returns the claims that the issuer signed. */
private suspend fun verifyKeyBinding(compact: String, presentation: VerifiedPresentation, nonce: String, audience: String): JsonObject =
    SdJwtKb.fromCompactSerialization(compact).verify(
        issuerKey = presentation.documentSignerCertChain!!.certificates.first().ecPublicKey,
        checkNonce = { it == nonce },
        checkAudience = { it == audience },
        checkCreationTime = { (Clock.System.now() - it).absoluteValue < 5.minutes },
    )

private fun elementsOf(presentation: MdocVerifiedPresentation) = JsonObject(
    presentation.issuerSignedClaims.groupBy { it.namespaceName }
        .mapValues { (_, claims) -> JsonObject(claims.associate { it.dataElementName to it.value.toJson() }) },
)

/** `{"vpToken", "presentations"}`, with the `id`, `type` and `claims` of each presentation. */
suspend fun verifyResponse(call: JsonObject): JsonObject {
    val parameters = call.child("session")
    val record = readResponse(openSession(parameters), call.child("response"))
    val vpToken = Json.parseToJsonElement(record.vpToken).jsonObject
    val presentations = record.verify().map { presentation ->
        checkIssuer(presentation, X509Cert.fromPem(call.text("anchor")))
        val id = presentation.vpTokenIdentifier!!
        buildJsonObject {
            put("id", id)
            when (presentation) {
                is MdocVerifiedPresentation -> {
                    put("type", presentation.docType)
                    put("claims", elementsOf(presentation))
                }
                is JsonVerifiedPresentation -> {
                    // Draft 24 has one presentation where 1.0 has an array.
                    val compact = vpToken.getValue(id).let { if (it is JsonArray) it.single() else it }.jsonPrimitive.content
                    put("type", presentation.vct)
                    put("claims", verifyKeyBinding(compact, presentation, parameters.text("nonce"), call.text("audience")))
                }
            }
        }
    }
    return buildJsonObject {
        put("vpToken", vpToken)
        put("presentations", JsonArray(presentations))
    }
}
