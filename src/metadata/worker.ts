import { parentPort, workerData } from 'node:worker_threads';
import { type Problem, refusal } from '../errors.js';
import type { Cut, Outline } from '../xml/outline.js';
import type { Entity, MetadataDocument } from './model.js';
import { PiecewiseReading } from './read.js';
import type { ReadOptions } from './reader.js';

export interface WorkerInput {
  readonly outline: Outline;
  readonly options: ReadOptions;
}

/** `bytes` are the document’s from `offset` on. One with no cuts asks for the verdict. */
export interface Batch {
  readonly bytes: Uint8Array<ArrayBuffer>;
  readonly offset: number;
  readonly cuts: readonly Cut[];
}

export type WorkerOutput =
  { readonly unverified: readonly Entity[] } | { readonly rest: MetadataDocument } | { readonly problem: Problem };

const { outline, options } = workerData as WorkerInput;
let started: PiecewiseReading | undefined;

function answer({ bytes, offset, cuts }: Batch): WorkerOutput {
  try {
    const [reading, part] = [(started ??= new PiecewiseReading(outline, options)), Buffer.from(bytes.buffer)];
    if (cuts.length === 0) return { rest: reading.finish() };
    const read = ({ start, end, linesBefore }: Cut): Entity[] =>
      reading.add(part.subarray(start - offset, end - offset), linesBefore);
    return { unverified: cuts.flatMap(read) };
  } catch (thrown) {
    return { problem: refusal(thrown).problem };
  }
}

parentPort?.on('message', (batch: Batch) => parentPort?.postMessage(answer(batch)));
