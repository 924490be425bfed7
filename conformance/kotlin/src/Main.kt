import java.io.File
import kotlin.system.exitProcess
import kotlinx.coroutines.Dispatchers
import kotlinx.coroutines.runBlocking
import kotlinx.coroutines.withTimeout

private const val CELL_MILLISECONDS = 60_000L

/** One check, run with a new wallet. With a `format` it has a place in the interop table. */
class Cell(val name: String, val format: String? = null, val run: suspend Phone.() -> Unit)

/** Runs the cells whose name contains the first argument. */
fun main(arguments: Array<String>) {
    val cells = (flowCells + lifeCells).filter { it.name.contains(arguments.firstOrNull() ?: "") }
    val failed = cells.count { cell ->
        val failure = runCatching {
            runBlocking(Dispatchers.IO) { withTimeout(CELL_MILLISECONDS) { withPhone(cell.run) } }
        }.exceptionOrNull()
        println(if (failure == null) "ok   ${cell.name}" else "FAIL ${cell.name}: $failure")
        if (System.getenv("CONFORMANCE_DEBUG") != null) failure?.printStackTrace()
        record(cell, failure == null)
        failure != null
    }
    println("${cells.size - failed} passed, $failed failed")
    exitProcess(if (failed > 0 || cells.isEmpty()) 1 else 0)
}

private fun record(cell: Cell, passed: Boolean) {
    val row = json(
        "peer" to "Credo",
        "version" to System.getenv("CREDO_VERSION"),
        "flow" to "Issuance and presentation through the Kotlin binding",
        "format" to (cell.format ?: return),
        "result" to if (passed) "passed" else "failed",
    )
    File(System.getenv("CONFORMANCE_RESULTS") ?: return).appendText("$row\n")
}
