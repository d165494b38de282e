import { parentPort, workerData } from 'node:worker_threads';
import { type Problem, signetErrorOrRethrow } from '../../util/errors.js';
import type { Fragment, Outline } from '../../xml/large-document/split.js';
import type { Entity, MetadataDocument } from './model.js';
import { AggregateReader } from './read.js';
import type { ReadOptions } from './reader.js';

export interface WorkerInput {
  readonly outline: Outline;
  readonly options: ReadOptions;
}

/** `bytes` is the part of the document that starts at `offset`. A batch with no fragments asks for the final result. */
export interface Batch {
  readonly bytes: Uint8Array<ArrayBuffer>;
  readonly offset: number;
  readonly fragments: readonly Fragment[];
}

export type WorkerOutput =
  { readonly unverified: readonly Entity[] } | { readonly rest: MetadataDocument } | { readonly problem: Problem };

const { outline, options } = workerData as WorkerInput;
let aggregateReader: AggregateReader | undefined;

function handleBatch({ bytes, offset, fragments }: Batch): WorkerOutput {
  try {
    const reader = (aggregateReader ??= new AggregateReader(outline, options));
    const part = Buffer.from(bytes.buffer);
    if (fragments.length === 0) return { rest: reader.finish() };
    const read = ({ start, end, linesBefore }: Fragment): Entity[] =>
      reader.add(part.subarray(start - offset, end - offset), linesBefore);
    return { unverified: fragments.flatMap(read) };
  } catch (thrown) {
    return { problem: signetErrorOrRethrow(thrown).problem };
  }
}

parentPort?.on('message', (batch: Batch) => parentPort?.postMessage(handleBatch(batch)));
