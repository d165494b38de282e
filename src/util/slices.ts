import { setImmediate } from 'node:timers/promises';

const SLICE_BYTES = 512 * 1024;

/**
 * Yields a buffer in slices and lets the event loop run between them, because hashing tens of megabytes at once would
 * stall logins.
 */
export async function* inSlices(bytes: Buffer): AsyncGenerator<Buffer> {
  for (let at = 0; at < bytes.length; at += SLICE_BYTES) {
    if (at > 0) await setImmediate();
    yield bytes.subarray(at, at + SLICE_BYTES);
  }
}
