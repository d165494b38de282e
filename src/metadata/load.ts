import { on } from 'node:events';
import { createRequire } from 'node:module';
import { Worker } from 'node:worker_threads';
import { enforceLimit, type Limits } from '../base/limits.js';
import { messageOf, SignetError } from '../errors.js';
import { type Fragment, splitDocument } from '../xml/outline.js';
import { fragmentLimits } from '../xml/skeleton.js';
import type { Entity, MetadataDocument } from './model.js';
import { readMetadata, rejectHtmlPage, catchLimitError } from './read.js';
import type { ReadOptions } from './reader.js';
import type { Batch, WorkerInput, WorkerOutput } from './worker.js';

/** Below this, reading takes less time than starting a thread. */
const WORKER_THRESHOLD_BYTES = 128 * 1024;
/** The main thread copies each answer in one go, so a batch must be small enough not to stall logins. */
const BATCH_BYTES = 256 * 1024;

/** Parsing and canonicalising take many times the outline’s size in memory, before any digest has been checked. */
function requireSmallOutline({ length }: Buffer, fragments: readonly Fragment[], limits: Limits): void {
  const outside = fragments.reduce((rest, { start, end }) => rest - (end - start), length);
  const allowed = fragmentLimits(limits).entityMetadataBytes;
  if (outside > allowed)
    throw new SignetError(
      'LIMIT_EXCEEDED',
      'The sole entity, or what is outside an aggregate’s entities, is too large.',
      {
        expected: `at most ${allowed} bytes`,
        received: `${outside} bytes`,
        fix: 'If the document is genuine, raise Server.limits.entityMetadataBytes.',
      },
    );
}

export const splitIntoEntities = (bytes: Buffer): ReturnType<typeof splitDocument> =>
  splitDocument(bytes, 'EntitiesDescriptor', 'EntityDescriptor');

function* batchesOf(bytes: Buffer, allFragments: readonly Fragment[]): Generator<Batch, void> {
  let fragments: Fragment[] = [];
  for (const fragment of allFragments) {
    fragments.push(fragment);
    const offset = fragments[0]?.start ?? 0;
    if (fragment.end - offset < BATCH_BYTES && fragment !== allFragments.at(-1)) continue;
    yield { bytes: new Uint8Array(bytes.subarray(offset, fragment.end)), offset, fragments };
    fragments = [];
  }
  yield { bytes: new Uint8Array(), offset: 0, fragments };
}

/** Reads a large document on a thread of its own, one entity at a time. It gives nothing until all is verified. */
export async function loadMetadata(
  source: Buffer,
  options: ReadOptions,
  signal?: AbortSignal,
): Promise<MetadataDocument> {
  const smallResult = source.length < WORKER_THRESHOLD_BYTES && catchLimitError(() => readMetadata(source, options));
  // Where a small aggregate is past a limit, reading it piece by piece shows whether only one member is.
  if (smallResult && !(smallResult instanceof SignetError)) return smallResult;
  rejectHtmlPage(source);
  enforceLimit(options.limits, 'metadataBytes', source.length);
  const { bytes, outline, fragments } = await splitIntoEntities(source);
  if (smallResult && fragments.length === 0) throw smallResult;
  requireSmallOutline(bytes, fragments, options.limits);
  const workerData: WorkerInput = { outline, options };
  // A thread that outgrows its own heap ends alone, with an error.
  const resourceLimits = { maxOldGenerationSizeMb: Math.max(256, (4 * options.limits.metadataBytes) / 2 ** 20) };
  const worker = new Worker(createRequire(import.meta.url).resolve('#metadata-worker'), {
    workerData,
    resourceLimits,
    execArgv: [],
  });
  const [batches, unverified] = [batchesOf(bytes, fragments), [] as Entity[]];
  const sendNext = (): void => {
    const { value: batch } = batches.next();
    if (batch) worker.postMessage(batch, [batch.bytes.buffer]);
  };
  try {
    // One ahead, so that the thread never waits for this one.
    sendNext();
    sendNext();
    for await (const [output] of on(worker, 'message', { signal }) as AsyncIterable<[WorkerOutput]>) {
      if ('problem' in output) throw SignetError.from(output.problem);
      if ('rest' in output) return { ...output.rest, entities: unverified.concat(output.rest.entities) };
      unverified.push(...output.unverified);
      sendNext();
    }
    throw new Error('its thread ended');
  } catch (thrown) {
    throw thrown instanceof SignetError
      ? thrown
      : new SignetError('METADATA_INVALID', `The metadata could not be read: ${messageOf(thrown)}`);
  } finally {
    await worker.terminate();
  }
}
