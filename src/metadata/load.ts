import { once } from 'node:events';
import { createRequire } from 'node:module';
import { setImmediate } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { enforceLimit } from '../base/limits.js';
import { joinInSlices } from '../base/slices.js';
import { messageOf, SignetError } from '../errors.js';
import type { Entity, MetadataDocument } from './model.js';
import { readMetadata, type ReadOptions } from './read.js';
import type { WorkerInput, WorkerOutput } from './worker.js';

/** Below this, reading takes less time than starting a thread. */
const WORKER_THRESHOLD_BYTES = 128 * 1024;

/** Reads a large document on a thread of its own. Its DOM goes when the thread ends. */
export async function loadMetadata(
  bytes: Buffer,
  options: ReadOptions,
  signal?: AbortSignal,
): Promise<MetadataDocument> {
  if (bytes.length < WORKER_THRESHOLD_BYTES) return readMetadata(bytes, options);
  enforceLimit(options.limits, 'metadataBytes', bytes.length);
  const copy = await joinInSlices([bytes]);
  const workerData: WorkerInput = { bytes: copy, options };
  const worker = new Worker(createRequire(import.meta.url).resolve('#metadata-worker'), {
    workerData,
    transferList: [copy.buffer],
    execArgv: [],
  });
  const entities: Entity[] = [];
  try {
    for (;;) {
      worker.postMessage('next');
      const [output] = (await once(worker, 'message', { signal })) as [WorkerOutput];
      if ('problem' in output) throw SignetError.from(output.problem);
      if ('rest' in output) return { ...output.rest, entities };
      entities.push(...output.batch);
      await setImmediate();
    }
  } catch (thrown) {
    throw thrown instanceof SignetError
      ? thrown
      : new SignetError('METADATA_INVALID', `The metadata could not be read: ${messageOf(thrown)}`);
  } finally {
    await worker.terminate();
  }
}
