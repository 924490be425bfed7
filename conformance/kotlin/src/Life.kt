// Opening and closing, prompts, cancellation, the daemon, and what is refused.
import holdfast.*
import java.io.File
import java.net.ConnectException
import java.util.UUID
import kotlinx.coroutines.*

val lifeCells: List<Cell> = listOf(
    Cell("store/keys-and-closing") {
        val id = obtain().id
        open().use { beside -> same(listOf(id), beside.credentials(CredentialFilter()).credentials.map { it.id }) }
        val newKey = randomKey()
        wallet.rekey(newKey)
        wallet.shutdown()
        refused("wallet_closed") { held() }
        refused("invalid_secret") { open(ByteArray(31)) }
        same(ErrorKind.LOCKED, refused("wrong_secret") { open() }.kind)
        repeat(20) { open(newKey).close() }
        wallet = open(newKey)
        same(listOf(id), held())
    },

    Cell("store/without-a-signer") {
        obtain()
        wallet.shutdown()
        wallet = open(signer = null)
        refused("key_provider_missing") { present() }
        obtain("mso_mdoc")
        present("mso_mdoc")
        same(1, signer.keys.size)
    },

    Cell("input/refusals") {
        same(Party.USER to Step.INPUT, refused("unknown_input") { wallet.scan("hello") }.run { party to step })
        refused("invalid_json") { wallet.startDcApi("{", "https://shop.example") }
        refused("unknown_format") { wallet.credentials(CredentialFilter(format = "paper")) }
        wallet.shutdown()
        refused("invalid_signer") { open(signer = object : KeySigner by signer { override fun algorithms() = listOf("HS256") }) }
        wallet = open(options = WalletOptions())
        same(ErrorKind.DENIED, refused("https_required") { obtain() }.kind)
    },

    Cell("prompt/blocks-no-other-flow") {
        obtain("mso_mdoc")
        // More prompts than the library has threads.
        coroutineScope {
            val blocked = List(4) {
                val (flow, prompt) = offered(Credo.offer(SD_JWT).text("offer")) to holdNextPrompt()
                (prompt to async { wallet.accept(flow.id) }).also { prompt.shown.await() }
            }
            present("mso_mdoc")
            for ((prompt, accepting) in blocked) {
                check(accepting.isActive)
                prompt.answered.countDown()
                same(IssuanceState.ISSUED, accepting.await().state)
            }
        }
    },

    Cell("prompt/dismissed-or-failing") {
        val offer = offered(Credo.offer(SD_JWT).text("offer"))
        signer.prompt = { throw IllegalStateException("the key store is busy") }
        check(refused("platform_failed") { wallet.accept(offer.id) }.run { retryable && "busy" in message })
        signer.prompt = {}
        same(IssuanceState.ISSUED, wallet.resume(offer.id).state)

        val request = Credo.request(SD_JWT)
        val flow = asked(request)
        signer.prompt = { throw PlatformException.Cancelled() }
        check(refused("prompt_cancelled") { wallet.approve(flow.id) }.retryable)
        signer.prompt = {}
        wallet.approve(flow.id)
        verified(request)
    },

    Cell("prompt/cancelled-caller") {
        obtain()
        val request = Credo.request(SD_JWT)
        val (flow, prompt) = asked(request) to holdNextPrompt()
        coroutineScope {
            val approving = launch { wallet.approve(flow.id) }
            prompt.shown.await()
            approving.cancel()
        }
        prompt.answered.countDown()
        hear(EventKind.PRESENTATION, flow.id, "presented")
        verified(request)
    },

    Cell("prompt/open-at-shutdown") {
        val (flow, prompt) = offered(Credo.offer(SD_JWT).text("offer")) to holdNextPrompt()
        coroutineScope {
            launch { refused("wallet_closed") { wallet.accept(flow.id) } }
            prompt.shown.await()
            wallet.shutdown()
        }
        wallet = open()
        same(IssuanceState.INTERRUPTED, wallet.issuance(flow.id).state)
        same(IssuanceState.ISSUED, wallet.resume(flow.id).state)
        prompt.answered.countDown()
    },

    Cell("daemon/in-process") {
        val (id, token) = obtain().id to UUID.randomUUID().toString()
        refused("invalid_token") { wallet.startDaemon("short") }
        val url = "${wallet.startDaemon(token)}/v1/wallets/default/credentials/$id"
        refused("daemon_running") { wallet.startDaemon(token) }
        same(401, http(url).statusCode())
        same(SD_JWT, parse(http(url, token = token).body()).text("format"))
        wallet.stopDaemon()
        check(runCatching { http(url, token = token) }.exceptionOrNull() is ConnectException)

        same("unix:$folder/api.sock", wallet.startDaemon(token, socketPath = "$folder/api.sock"))
        wallet.shutdown()
        wallet = open()
        same(listOf(id), held())
    },

    Cell("swift/generated") {
        val read = { name: String -> File(System.getenv("BINDINGS"), "swift/$name").readText() }
        check("func scan(link: String) async throws" in read("Holdfast.swift") && "protocol KeySigner" in read("Holdfast.swift"))
        check("fn_method_wallet_scan" in read("HoldfastFFI.h") && "module HoldfastFFI" in read("HoldfastFFI.modulemap"))
    },
)
