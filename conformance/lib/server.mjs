import { once } from 'node:events'
import { createServer } from 'node:net'
import express from 'express'

export const HOST = '127.0.0.1'

/** An Express app on a free loopback port. It does not keep the process alive, so each cell can have its own. */
export async function listen({ parseBodies = true } = {}) {
  const app = express()
  if (parseBodies) app.use(express.json(), express.urlencoded({ limit: '5mb' }), express.text({ type: 'application/jwt' }))
  const server = app.listen(0, HOST).unref()
  server.on('connection', (socket) => socket.unref())
  await once(server, 'listening')
  return { app, url: `http://${HOST}:${server.address().port}` }
}

/** A port that is free now, for a peer that must be told one. */
export async function freePort() {
  const server = createServer().listen(0, HOST)
  await once(server, 'listening')
  const { port } = server.address()
  await once(server.close(), 'close')
  return port
}
