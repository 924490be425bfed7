// Runs the cells of every subject.
import { runSuite } from '../lib/suite.mjs'
import { cells as accept } from './accept.mjs'
import { cells as creation } from './creation.mjs'
import { cells as deletion } from './delete.mjs'
import { cells as ioError } from './io-error.mjs'
import { cells as migration } from './migration.mjs'
import { cells as present } from './present.mjs'
import { stopSandbox } from './sandbox.mjs'
import { cells as sharing } from './sharing.mjs'

const hasRelease = Boolean(process.env.RELEASED_BIN)
if (!hasRelease) console.log('not run: durability with a release of format 1, which RELEASED_BIN names')

const cells = [migration, creation, accept, present, deletion, ioError, sharing].flat().filter((cell) => hasRelease || !cell.needsRelease)
// A cell makes its own stores.
await runSuite(cells, { open: () => undefined }).finally(stopSandbox)
