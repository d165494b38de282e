import { on } from 'node:events';
import { createRequire } from 'node:module';
import { Worker } from 'node:worker_threads';
import { enforceLimit, type Limits } from '../base/limits.js';
import { messageOf, SignetError } from '../errors.js';
import { type Cut, cutUp } from '../xml/outline.js';
import { limitsOfPieces } from '../xml/skeleton.js';
import type { Entity, MetadataDocument } from './model.js';
import { readMetadata, refuseWebPage, unlessOverLimit } from './read.js';
import type { ReadOptions } from './reader.js';
import type { Batch, WorkerInput, WorkerOutput } from './worker.js';

/** Below this, reading takes less time than starting a thread. */
const WORKER_THRESHOLD_BYTES = 128 * 1024;
/** The main thread copies each answer in one go, so a batch must be small enough not to stall logins. */
const BATCH_BYTES = 256 * 1024;

/** Parsing and canonicalising take many times the outline’s size in memory, before any digest has been checked. */
function requireSmallOutline({ length }: Buffer, cuts: readonly Cut[], limits: Limits): void {
  const outside = cuts.reduce((rest, { start, end }) => rest - (end - start), length);
  const allowed = limitsOfPieces(limits).entityMetadataBytes;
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

export const cutIntoEntities = (bytes: Buffer): ReturnType<typeof cutUp> =>
  cutUp(bytes, 'EntitiesDescriptor', 'EntityDescriptor');

function* batchesOf(bytes: Buffer, all: readonly Cut[]): Generator<Batch, void> {
  let cuts: Cut[] = [];
  for (const cut of all) {
    cuts.push(cut);
    const offset = cuts[0]?.start ?? 0;
    if (cut.end - offset < BATCH_BYTES && cut !== all.at(-1)) continue;
    yield { bytes: new Uint8Array(bytes.subarray(offset, cut.end)), offset, cuts };
    cuts = [];
  }
  yield { bytes: new Uint8Array(), offset: 0, cuts };
}

/** Reads a large document on a thread of its own, one entity at a time. It gives nothing until all is verified. */
export async function loadMetadata(
  source: Buffer,
  options: ReadOptions,
  signal?: AbortSignal,
): Promise<MetadataDocument> {
  const whole = source.length < WORKER_THRESHOLD_BYTES && unlessOverLimit(() => readMetadata(source, options));
  // Where a small aggregate is past a limit, reading it piece by piece shows whether only one member is.
  if (whole && !(whole instanceof SignetError)) return whole;
  refuseWebPage(source);
  enforceLimit(options.limits, 'metadataBytes', source.length);
  const { bytes, outline, cuts } = await cutIntoEntities(source);
  if (whole && cuts.length === 0) throw whole;
  requireSmallOutline(bytes, cuts, options.limits);
  const workerData: WorkerInput = { outline, options };
  // A thread that outgrows its own heap ends alone, with an error.
  const resourceLimits = { maxOldGenerationSizeMb: Math.max(256, (4 * options.limits.metadataBytes) / 2 ** 20) };
  const worker = new Worker(createRequire(import.meta.url).resolve('#metadata-worker'), {
    workerData,
    resourceLimits,
    execArgv: [],
  });
  const [batches, unverified] = [batchesOf(bytes, cuts), [] as Entity[]];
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
