import { createHash, randomInt } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import { createServer as createSocketServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { atEnd } from './files.js';

// Test ports lie below the ephemeral range, which the system assigns to outgoing connections.
const FIRST_PORT = 20_000;
const BLOCKS = 300;
const BLOCK_SIZE = 40;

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

/**
 * Yields free ports from reserved blocks. Listening on a block's first port reserves the whole block, so that no other
 * test file or test run on this machine uses it.
 */
async function* reservedPorts() {
  for (;;) {
    const first = FIRST_PORT + randomInt(BLOCKS) * BLOCK_SIZE;
    const lock = await bind(first);
    if (!lock) continue;
    lock.unref();
    for (let port = first + 2; port < first + BLOCK_SIZE; port += 2)
      if ((await isFree(port)) && (await isFree(port + 1))) yield port;
    atEnd(() => lock.close());
  }
}

const ports = reservedPorts();

/** Returns a free port. The next port is also free, for the admin listener. */
export const freePort = async (): Promise<number> => (await ports.next()).value!;

/** Starts a loopback HTTP server that runs until the test file ends. */
export async function serveHttp(handler: RequestListener) {
  const port = await freePort();
  const server = createServer(handler);
  await once(server.listen(port, '127.0.0.1'), 'listening');
  const stop = () => void server.close().closeAllConnections();
  atEnd(stop);
  return { url: `http://127.0.0.1:${port}`, port, stop };
}

/** Polls `condition` until it returns a truthy value without throwing. The timeout only guards against a hang. */
export async function eventually<T>(condition: () => T | Promise<T>, seconds = 30): Promise<T> {
  const deadline = Date.now() + seconds * 1000;
  for (;;) {
    try {
      const result = await condition();
      if (result) return result;
      throw new Error(`Still not true: ${condition}`);
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
    await sleep(40);
  }
}

/** Starts a server that returns `state.body` with an ETag. A test can set `state.handle` to respond instead. */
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
