// An --offer-command for the Credo peer: node credo-offer.mjs URL OPTIONS_AS_JSON
import { connect } from '../credo/lib/control.mjs'

const { offer, txCode } = await connect(process.argv[2]).offer(JSON.parse(process.argv[3]))
console.log(`${offer}\n${txCode ?? ''}`)
