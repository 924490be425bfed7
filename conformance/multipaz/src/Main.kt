// Answers each line of JSON on standard input with one on standard output: {"result": …}, or {"error": …} if Multipaz throws.
import kotlinx.coroutines.runBlocking
import kotlinx.serialization.json.*
import org.multipaz.crypto.AsymmetricKey
import org.multipaz.crypto.EcPrivateKey
import org.multipaz.crypto.X509CertChain
import org.multipaz.util.Logger

fun JsonObject.text(name: String): String = getValue(name).jsonPrimitive.content

fun JsonObject.textOrNull(name: String): String? = get(name)?.jsonPrimitive?.content

fun JsonObject.child(name: String): JsonObject = getValue(name).jsonObject

/** Reads `{"jwk", "x5c"}`, where the JWK is private. */
fun certifiedKey(signer: JsonObject) =
    AsymmetricKey.X509CertifiedExplicit(X509CertChain.fromX5c(signer.getValue("x5c")), EcPrivateKey.fromJwk(signer.child("jwk")))

private suspend fun dispatch(call: JsonObject): JsonElement = when (val command = call.text("command")) {
    "issueMdoc" -> JsonPrimitive(issueMdoc(call))
    "issueSdJwt" -> JsonPrimitive(issueSdJwt(call))
    "request" -> createRequest(call.child("session"))
    "verify" -> verifyResponse(call)
    else -> error("no command named $command")
}

fun main() = runBlocking {
    // Multipaz logs to standard output by default.
    Logger.logPrinter = Logger.LogPrinter { level, tag, message, _ -> System.err.println("multipaz: $level $tag: $message") }
    for (line in generateSequence(::readlnOrNull)) {
        val answer = try {
            "result" to dispatch(Json.parseToJsonElement(line).jsonObject)
        } catch (error: Exception) {
            "error" to JsonPrimitive(generateSequence<Throwable>(error) { it.cause }.joinToString(": "))
        }
        println(JsonObject(mapOf(answer)))
    }
}
