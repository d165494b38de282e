import { setImmediate } from 'node:timers/promises';

const SLICE_BYTES = 512 * 1024;

/** Copying or hashing tens of megabytes in one go would stall logins, so other work gets a turn between slices. */
export async function* inSlices(buffers: readonly Buffer[]): AsyncGenerator<Buffer> {
  let sinceTurn = 0;
  for (const buffer of buffers) {
    for (let at = 0; at < buffer.length; at += SLICE_BYTES) {
      const slice = buffer.subarray(at, at + SLICE_BYTES);
      yield slice;
      if ((sinceTurn += slice.length) < SLICE_BYTES) continue;
      sinceTurn = 0;
      await setImmediate();
    }
  }
}

/** The result has its own memory, which can be handed to another thread. */
export async function joinInSlices(buffers: readonly Buffer[]): Promise<Buffer<ArrayBuffer>> {
  const joined = Buffer.allocUnsafeSlow(buffers.reduce((size, { length }) => size + length, 0));
  let filled = 0;
  for await (const slice of inSlices(buffers)) filled += slice.copy(joined, filled);
  return joined;
}
