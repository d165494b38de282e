import { once } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import { createServer as createSocketServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { atEnd } from './files.js';

// Below the range that the system hands to outgoing connections, in a block for each parallel worker.
const BLOCK = 1000;
const firstPort = 20_000 + (Number(process.env.VITEST_POOL_ID ?? 0) % 12) * BLOCK;
let offset = Math.floor(Math.random() * (BLOCK / 2)) * 2;

async function isFree(port: number) {
  const probe = createSocketServer();
  try {
    await once(probe.listen(port, '127.0.0.1'), 'listening');
    await once(probe.close(), 'close');
    return true;
  } catch {
    return false;
  }
}

/** A free port whose successor is free too, for the admin listener. */
export async function freePort(): Promise<number> {
  const port = firstPort + (offset = (offset + 2) % BLOCK);
  return (await isFree(port)) && (await isFree(port + 1)) ? port : freePort();
}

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
