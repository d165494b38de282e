import { createHash, randomInt } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import { createServer as createSocketServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { atEnd } from './files.js';

// Below the range that the system hands to outgoing connections.
const FIRST_PORT = 20_000;
const BLOCKS = 300;
const BLOCK = 40;

async function bind(port: number) {
  const server = createSocketServer();
  return once(server.listen(port, '127.0.0.1'), 'listening').then(
    () => server,
    () => undefined,
  );
}

async function isFree(port: number) {
  const probe = await bind(port);
  return probe !== undefined && Boolean(await once(probe.close(), 'close'));
}

/** Whoever listens on a block's first port owns the rest, so no other test file or run on this machine takes them. */
async function* ownPorts() {
  for (;;) {
    const first = FIRST_PORT + randomInt(BLOCKS) * BLOCK;
    const lock = await bind(first);
    if (!lock) continue;
    lock.unref();
    for (let port = first + 2; port < first + BLOCK; port += 2)
      if ((await isFree(port)) && (await isFree(port + 1))) yield port;
    atEnd(() => lock.close());
  }
}

const ports = ownPorts();

/** A free port whose successor is free too, for the admin listener. */
export const freePort = async (): Promise<number> => (await ports.next()).value!;

/** A loopback HTTP server that lasts until the test file ends. */
export async function serveHttp(handler: RequestListener) {
  const port = await freePort();
  const server = createServer(handler);
  await once(server.listen(port, '127.0.0.1'), 'listening');
  const stop = () => void server.close().closeAllConnections();
  atEnd(stop);
  return { url: `http://127.0.0.1:${port}`, port, stop };
}

/** Waits until `look` gives something truthy and does not throw. The deadline only ends a hang. */
export async function eventually<T>(look: () => T | Promise<T>, seconds = 30): Promise<T> {
  const deadline = Date.now() + seconds * 1000;
  for (;;) {
    try {
      const seen = await look();
      if (seen) return seen;
      throw new Error(`Still not true: ${look}`);
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
    await sleep(40);
  }
}

/** Serves `state.body` with an ETag, unless `state.handle` takes over. */
export async function metadataServer(body) {
  const state = { body, statuses: [], handle: undefined };
  const { url, stop } = await serveHttp((request, response) => {
    const etag = `"${createHash('sha256').update(state.body).digest('hex')}"`;
    if (state.handle) state.handle(response);
    else response.writeHead(request.headers['if-none-match'] === etag ? 304 : 200, { etag }).end(state.body);
    state.statuses.push(response.statusCode);
  });
  return Object.assign(state, { url, stop });
}
