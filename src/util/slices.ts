import { setImmediate } from 'node:timers/promises';

const SLICE_BYTES = 512 * 1024;

/**
 * Yields a buffer in slices and lets the event loop run between them, because hashing tens of megabytes at once would
 * stall logins.
 */
export async function* inSlices(bytes: Buffer): AsyncGenerator<Buffer> {
  for (let offset = 0; offset < bytes.length; offset += SLICE_BYTES) {
    if (offset > 0) await setImmediate();
    yield bytes.subarray(offset, offset + SLICE_BYTES);
  }
}
