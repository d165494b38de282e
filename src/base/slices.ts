import { setImmediate } from 'node:timers/promises';

const SLICE_BYTES = 512 * 1024;

/** Hashing or parsing tens of megabytes in one go would stall logins, so other work gets a turn between slices. */
export async function* inSlices(bytes: Buffer): AsyncGenerator<Buffer> {
  for (let at = 0; at < bytes.length; at += SLICE_BYTES) {
    if (at > 0) await setImmediate();
    yield bytes.subarray(at, at + SLICE_BYTES);
  }
}
