// The features of the high-assurance profile, against oidc-provider and the @openid4vc libraries.
import { runSuite } from '../lib/suite.mjs'
import { openWallet } from '../lib/wallet.mjs'
import * as authorization from './authorization.mjs'
import * as issuance from './issuance.mjs'
import { pki } from './parties.mjs'
import * as presentation from './presentation.mjs'

await runSuite([...authorization.cells, ...issuance.cells, ...presentation.cells], {
  async open(cell) {
    const wallet = await openWallet(cell)
    await wallet.trust(pki.root.chainPem)
    return wallet
  },
})
