// Credentials for a holder's key, as an OpenID4VCI credential response carries them.
import kotlin.time.Clock
import kotlin.time.Duration.Companion.days
import kotlin.time.Instant
import kotlinx.serialization.json.*
import org.multipaz.cbor.*
import org.multipaz.cose.Cose
import org.multipaz.cose.CoseNumberLabel
import org.multipaz.crypto.Algorithm
import org.multipaz.crypto.EcPublicKey
import org.multipaz.mdoc.issuersigned.buildIssuerNamespaces
import org.multipaz.mdoc.mso.MobileSecurityObject
import org.multipaz.sdjwt.SdJwt
import org.multipaz.util.toBase64Url

private val VALIDITY = 30.days

private fun cborOf(value: JsonElement): DataItem = when (value) {
    is JsonObject -> buildCborMap { value.forEach { (name, member) -> put(name, cborOf(member)) } }
    is JsonArray -> buildCborArray { value.forEach { add(cborOf(it)) } }
    is JsonPrimitive -> if (value.isString) Tstr(value.content) else value.boolean.toDataItem()
}

suspend fun issueMdoc(call: JsonObject): String {
    val signer = certifiedKey(call.child("signer"))
    val namespaces = buildIssuerNamespaces {
        addNamespace(call.text("namespace")) {
            call.child("claims").forEach { (name, value) -> addDataElement(name, cborOf(value)) }
        }
    }
    // ISO/IEC 18013-5 §9.1.2.4: no fractions of seconds.
    val now = Instant.fromEpochSeconds(Clock.System.now().epochSeconds)
    val mso = MobileSecurityObject(
        version = "1.0",
        docType = call.text("doctype"),
        signedAt = now,
        validFrom = now,
        validUntil = now + VALIDITY,
        expectedUpdate = null,
        digestAlgorithm = Algorithm.SHA256,
        valueDigests = namespaces.getValueDigests(Algorithm.SHA256),
        deviceKey = EcPublicKey.fromJwk(call.child("holder")),
    )
    val issuerAuth = Cose.coseSign1Sign(
        signer,
        Cbor.encode(Tagged(Tagged.ENCODED_CBOR, Bstr(Cbor.encode(mso.toDataItem())))),
        true,
        mapOf(CoseNumberLabel(Cose.COSE_LABEL_ALG) to Algorithm.ES256.coseAlgorithmIdentifier!!.toDataItem()),
        mapOf(CoseNumberLabel(Cose.COSE_LABEL_X5CHAIN) to signer.certChain.toCoseX5Chain()),
    )
    val issuerSigned = buildCborMap {
        put("nameSpaces", namespaces.toDataItem())
        put("issuerAuth", issuerAuth.toDataItem())
    }
    return Cbor.encode(issuerSigned).toBase64Url()
}

suspend fun issueSdJwt(call: JsonObject): String = SdJwt.create(
    issuerKey = certifiedKey(call.child("signer")),
    kbKey = EcPublicKey.fromJwk(call.child("holder")),
    claims = call.child("claims"),
    nonSdClaims = call.child("envelope"),
    creationTime = Clock.System.now(),
    expiresIn = VALIDITY,
).compactSerialization
