// What an app provides, on java.security in place of a phone's key store.
import holdfast.*
import java.security.KeyFactory
import java.security.KeyPairGenerator
import java.security.PrivateKey
import java.security.Signature
import java.security.spec.ECGenParameterSpec
import java.security.spec.PKCS8EncodedKeySpec
import java.time.Instant
import java.util.Base64
import java.util.UUID
import java.util.concurrent.ConcurrentHashMap
import kotlinx.serialization.json.JsonObject

const val DER = "SHA256withECDSA"
const val RAW = "SHA256withECDSAinP1363Format"

private fun signWith(name: String, key: PrivateKey, message: ByteArray): ByteArray =
    Signature.getInstance(name).apply { initSign(key); update(message) }.sign()

class JavaSigner : KeySigner {
    val keys = ConcurrentHashMap<String, PrivateKey>()
    val signed = ConcurrentHashMap.newKeySet<Pair<String, KeyPurpose>>()
    private val purposes = ConcurrentHashMap<String, KeyPurpose>()

    @Volatile var ecdsa = DER

    /** Stands for the prompt that comes before a signature. */
    @Volatile var prompt: () -> Unit = {}

    override fun algorithms(): List<String> = listOf("ES256", "EdDSA")

    override fun createKey(algorithm: String, purpose: KeyPurpose): CreatedKey {
        val generator = when (algorithm) {
            "EdDSA" -> KeyPairGenerator.getInstance("Ed25519")
            else -> KeyPairGenerator.getInstance("EC").apply { initialize(ECGenParameterSpec("secp256r1")) }
        }
        val (id, pair) = UUID.randomUUID().toString() to generator.generateKeyPair()
        keys[id] = pair.private
        purposes[id] = purpose
        return CreatedKey(id, pair.public.encoded)
    }

    override fun sign(keyId: String, algorithm: String, message: ByteArray): ByteArray {
        prompt()
        signed.add(algorithm to purposes.getValue(keyId))
        return signWith(if (algorithm == "EdDSA") "Ed25519" else ecdsa, keys.getValue(keyId), message)
    }

    override fun deleteKey(keyId: String) {
        keys.remove(keyId)
    }
}

/** It vouches only for keys that the signer holds. */
class JavaAttester(private val signer: JavaSigner) : Attester {
    private val key: PrivateKey =
        KeyFactory.getInstance("EC").generatePrivate(PKCS8EncodedKeySpec(Base64.getDecoder().decode(System.getenv("ATTESTER_KEY"))))

    override fun walletAttestation(request: WalletAttestationRequest): String =
        jwt("oauth-client-attestation+jwt", "sub" to request.clientId, "cnf" to json("jwk" to held(request.key)))

    override fun keyAttestation(request: KeyAttestationRequest): String =
        jwt(request.jwtType, "attested_keys" to request.keys.map(::held), "nonce" to request.nonce)

    override fun canAttestKeys(requirements: KeyRequirements): Boolean = requirements.keyStorage.isEmpty()

    private fun held(attested: AttestedKey): JsonObject {
        check(signer.keys.containsKey(attested.keyId ?: "")) { "not a key of this device" }
        return parse(attested.jwkJson)
    }

    private fun jwt(type: String, vararg claims: Pair<String, Any?>): String {
        val (base64, now) = Base64.getUrlEncoder().withoutPadding() to Instant.now().epochSecond
        val header = json("alg" to "ES256", "typ" to type, "x5c" to listOf(System.getenv("ATTESTER_CERTIFICATE")))
        val payload = json("iss" to "https://provider.example", "iat" to now, "exp" to now + 300, *claims)
        val input = listOf(header, payload).joinToString(".") { base64.encodeToString(it.toString().toByteArray()) }
        return "$input.${base64.encodeToString(signWith(RAW, key, input.toByteArray()))}"
    }
}
