import { on } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { messageOf, SignetError } from '../../util/errors.js';
import { installedPath } from '../../util/installed.js';
import { enforceLimit, type Limits } from '../../util/limits.js';
import { fragmentLimits } from '../../xml/large-document/parsed-outline.js';
import { type Fragment, splitDocument } from '../../xml/large-document/split.js';
import { type Batch, batchReader, type WorkerInput, type WorkerOutput } from './batches.js';
import type { Entity, MetadataDocument } from './model.js';
import { catchLimitError, readMetadata, rejectHtmlPage } from './read.js';
import type { ReadOptions } from './reader.js';

/** A smaller document is read on the main thread, because that takes less time than starting a worker. */
const WORKER_THRESHOLD_BYTES = 128 * 1024;
/** The main thread deserializes each reply in one step, so a batch must be small enough not to stall logins. */
const BATCH_BYTES = 256 * 1024;
/** Without a worker, the main thread also parses each batch, so the batches are smaller. */
const MAIN_THREAD_BATCH_BYTES = 32 * 1024;

/**
 * Limits the size of the outline, which is what remains of the document after its member entities (the fragments) are
 * cut out. The outline is parsed before the signature can be verified, and parsing takes many times its size in memory.
 */
function requireSmallOutline({ length }: Buffer, fragments: readonly Fragment[], limits: Limits): void {
  const outlineBytes = fragments.reduce((rest, { start, end }) => rest - (end - start), length);
  const allowedBytes = fragmentLimits(limits).entityMetadataBytes;
  if (outlineBytes > allowedBytes)
    throw new SignetError(
      'LIMIT_EXCEEDED',
      'The sole entity, or what is outside an aggregate’s entities, is too large.',
      {
        expected: `at most ${allowedBytes} bytes`,
        received: `${outlineBytes} bytes`,
        fix: 'If the document is genuine, raise Server.limits.entityMetadataBytes.',
      },
    );
}

/**
 * Splits an aggregate into fragments, which are the byte ranges of its EntityDescriptors, and an outline of the rest.
 */
export const splitIntoEntities = (bytes: Buffer): ReturnType<typeof splitDocument> =>
  splitDocument(bytes, 'EntitiesDescriptor', 'EntityDescriptor');

/** Groups the fragments into batches of about `batchBytes`. A final empty batch asks for the result. */
function* batchesOf(bytes: Buffer, allFragments: readonly Fragment[], batchBytes: number): Generator<Batch, void> {
  let fragments: Fragment[] = [];
  for (const fragment of allFragments) {
    fragments.push(fragment);
    const offset = fragments[0]?.start ?? 0;
    if (fragment.end - offset < batchBytes && fragment !== allFragments.at(-1)) continue;
    yield { bytes: new Uint8Array(bytes.subarray(offset, fragment.end)), offset, fragments };
    fragments = [];
  }
  yield { bytes: new Uint8Array(), offset: 0, fragments };
}

async function* readOnWorker(
  file: string,
  workerData: WorkerInput,
  batches: Generator<Batch, void>,
  signal?: AbortSignal,
): AsyncGenerator<WorkerOutput> {
  // With its own heap limit, a worker that runs out of memory fails with an error instead of ending the process.
  const resourceLimits = {
    maxOldGenerationSizeMb: Math.max(256, (4 * workerData.options.limits.metadataBytes) / 2 ** 20),
  };
  const worker = new Worker(file, { workerData, resourceLimits, execArgv: [] });
  const sendNext = (): void => {
    const { value: batch } = batches.next();
    if (batch) worker.postMessage(batch, [batch.bytes.buffer]);
  };
  try {
    // Two batches are sent at first, so that the worker never waits for the main thread.
    sendNext();
    sendNext();
    for await (const [output] of on(worker, 'message', { signal }) as AsyncIterable<[WorkerOutput]>) {
      yield output;
      sendNext();
    }
  } finally {
    await worker.terminate();
  }
}

/** Makes the worker's checks in an application's bundle, which has no file for the worker. Requests run between batches. */
async function* readOnThisThread(
  input: WorkerInput,
  batches: Iterable<Batch>,
  signal?: AbortSignal,
): AsyncGenerator<WorkerOutput> {
  const readBatch = batchReader(input);
  for (const batch of batches) {
    await setImmediate(undefined, { signal });
    // The output is copied, because its strings may be slices that keep the text of each whole entity in memory.
    yield structuredClone(readBatch(batch));
  }
}

/**
 * Loads a metadata document. A large one is read on a worker thread, one entity at a time. Nothing is returned until
 * the whole document is verified.
 */
export async function loadMetadata(
  source: Buffer,
  options: ReadOptions,
  signal?: AbortSignal,
): Promise<MetadataDocument> {
  // This is false for a large document. For a small one it is the document, or the error if a parser limit was
  // exceeded.
  const mainThreadResult =
    source.length < WORKER_THRESHOLD_BYTES && catchLimitError(() => readMetadata(source, options));
  if (mainThreadResult && !(mainThreadResult instanceof SignetError)) return mainThreadResult;
  // A small aggregate that exceeded a limit is read again like a large one, in case only one member is at fault.
  rejectHtmlPage(source);
  enforceLimit(options.limits, 'metadataBytes', source.length);
  const { bytes, outline, fragments } = await splitIntoEntities(source);
  if (mainThreadResult && fragments.length === 0) throw mainThreadResult;
  requireSmallOutline(bytes, fragments, options.limits);
  const input: WorkerInput = { outline, options };
  const workerFile = installedPath('#metadata-worker');
  const outputs = workerFile
    ? readOnWorker(workerFile, input, batchesOf(bytes, fragments, BATCH_BYTES), signal)
    : readOnThisThread(input, batchesOf(bytes, fragments, MAIN_THREAD_BATCH_BYTES), signal);
  const unverifiedEntities = [] as Entity[];
  try {
    for await (const output of outputs) {
      if ('problem' in output) throw SignetError.from(output.problem);
      // `rest` is the last output, which comes only after any required signature has been verified.
      if ('rest' in output) return { ...output.rest, entities: unverifiedEntities.concat(output.rest.entities) };
      unverifiedEntities.push(...output.unverified);
    }
    throw new Error('the worker thread ended');
  } catch (thrown) {
    throw thrown instanceof SignetError
      ? thrown
      : new SignetError('METADATA_INVALID', `The metadata could not be read: ${messageOf(thrown)}`);
  }
}
