// Credo's control API, and the little HTTP and JSON that the cells need.
import java.net.URI
import java.net.http.HttpClient
import java.net.http.HttpRequest
import java.net.http.HttpResponse
import kotlinx.serialization.json.*

private val client: HttpClient = HttpClient.newBuilder().version(HttpClient.Version.HTTP_1_1).build()

fun http(url: String, body: JsonObject? = null, token: String? = null): HttpResponse<String> {
    val request = HttpRequest.newBuilder(URI(url))
    if (body != null) request.POST(HttpRequest.BodyPublishers.ofString(body.toString()))
    if (token != null) request.header("Authorization", "Bearer $token")
    return client.send(request.build(), HttpResponse.BodyHandlers.ofString())
}

fun parse(text: String): JsonObject = Json.parseToJsonElement(text).jsonObject

fun json(vararg members: Pair<String, Any?>): JsonObject =
    JsonObject(members.filter { it.second != null }.associate { (name, value) -> name to element(value) })

private fun element(value: Any?): JsonElement = when (value) {
    is JsonElement -> value
    is Boolean -> JsonPrimitive(value)
    is Number -> JsonPrimitive(value)
    is List<*> -> JsonArray(value.map(::element))
    else -> JsonPrimitive(value.toString())
}

fun JsonObject.text(name: String): String = getValue(name).jsonPrimitive.content

object Credo {
    private val control = "${System.getenv("CREDO_URL")}/control"

    fun anchor(): ByteArray = http("$control/anchor.pem").body().toByteArray()

    fun offer(format: String, vararg options: Pair<String, Any>): JsonObject = call("offer", json("format" to format, *options))

    fun request(format: String, vararg options: Pair<String, Any>): JsonObject = call("request", json("format" to format, *options))

    fun result(request: JsonObject): JsonObject = call("result/${request.text("id")}")

    /** Plays the browser: its authorization server asks for no login. */
    fun logIn(url: String): String {
        if (url.startsWith(REDIRECT_URI)) return url
        return logIn(URI(url).resolve(http(url).headers().firstValue("location").orElseThrow()).toString())
    }

    private fun call(path: String, body: JsonObject? = null): JsonObject {
        val response = http("$control/$path", body)
        check(response.statusCode() == 200) { "Credo refused: ${response.body()}" }
        return parse(response.body())
    }
}
