import holdfast.*
import java.io.File
import java.nio.file.Files
import java.security.SecureRandom
import java.util.concurrent.CountDownLatch
import kotlinx.coroutines.CompletableDeferred
import kotlinx.coroutines.channels.Channel
import kotlinx.serialization.json.JsonObject

const val REDIRECT_URI = "https://app.example/callback"
const val SD_JWT = "dc+sd-jwt"
val OPTIONS = WalletOptions(allowHttp = true, clientId = "holdfast", redirectUri = REDIRECT_URI, locales = listOf("nl"))

fun randomKey(): ByteArray = ByteArray(32).also(SecureRandom()::nextBytes)

fun <T> same(expected: T, actual: T): Unit = check(expected == actual) { "expected $expected, got $actual" }

suspend fun refused(code: String, call: suspend () -> Any?): Failure {
    try {
        call()
    } catch (error: WalletException.Failed) {
        check(error.failure.code == code) { "expected $code, got ${error.failure}" }
        return error.failure
    }
    error("expected $code, and the call succeeded")
}

suspend fun withPhone(run: suspend Phone.() -> Unit) {
    val phone = Phone(Files.createTempDirectory("holdfast-kotlin").toFile())
    phone.wallet = phone.open()
    try {
        phone.wallet.addAnchors(Credo.anchor(), forIssuers = true, forVerifiers = true)
        phone.run()
    } finally {
        phone.wallet.shutdown()
        phone.folder.deleteRecursively()
    }
}

/** A prompt that the user has not answered yet. */
class Prompt {
    val shown = CompletableDeferred<Unit>()
    val answered = CountDownLatch(1)
}

/** An app, with a wallet that trusts Credo. */
class Phone(val folder: File) : WalletListener {
    val key = randomKey()
    val signer = JavaSigner()
    private val events = Channel<WalletEvent>(Channel.UNLIMITED)
    lateinit var wallet: Wallet

    suspend fun open(key: ByteArray = this.key, options: WalletOptions = OPTIONS, signer: KeySigner? = this.signer): Wallet =
        Wallet.open(folder.path, key, options, signer, JavaAttester(this.signer), this)

    /** It throws, as a faulty app might, and must get the next event all the same. */
    override fun onEvent(event: WalletEvent) {
        events.trySend(event)
        error("a fault in the listener")
    }

    override fun onEventsMissed() {
        events.close()
    }

    suspend fun hear(kind: EventKind, id: String, state: String) {
        while (events.receive() != WalletEvent(kind, id, state)) continue
    }

    /** Makes the next signature, and only that one, block. */
    fun holdNextPrompt(): Prompt = Prompt().also { prompt ->
        signer.prompt = { if (prompt.shown.complete(Unit)) prompt.answered.await() }
    }

    suspend fun offered(link: String): IssuanceFlow = (wallet.scan(link) as Scanned.Issuance).flow

    suspend fun asked(request: JsonObject): PresentationFlow = (wallet.scan(request.text("request")) as Scanned.Presentation).flow

    suspend fun obtain(format: String = SD_JWT): CredentialSummary =
        wallet.accept(offered(Credo.offer(format).text("offer")).id).credentials.single()

    suspend fun present(format: String = SD_JWT) {
        val request = Credo.request(format)
        same(PresentationState.PRESENTED, wallet.approve(asked(request).id).state)
        verified(request)
    }

    suspend fun held(): List<String> = wallet.credentials(CredentialFilter()).credentials.map { it.id }

    /** Gives the names of the claims that Credo saw. */
    fun verified(request: JsonObject): Set<String> {
        val result = Credo.result(request)
        check(result.text("verified") == "true") { "Credo did not verify: ${result["error"]}" }
        val claims = result.getValue("disclosedClaims") as JsonObject
        same("Müller" to "true", claims.text("family_name") to claims.text("age_over_18"))
        return claims.keys
    }
}
