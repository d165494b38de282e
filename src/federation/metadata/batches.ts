import { type Problem, signetErrorOrRethrow } from '../../util/errors.js';
import type { Fragment, Outline } from '../../xml/large-document/split.js';
import type { Entity, MetadataDocument } from './model.js';
import { AggregateReader } from './read.js';
import type { ReadOptions } from './reader.js';

/**
 * The start-up data of the worker thread that reads a large metadata document. `outline` is the document with its
 * entities cut out. Each piece that was cut out is a `Fragment`, and the fragments follow in batches.
 */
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

/**
 * The reply to one batch. `unverified` has the batch's entities, which must not be trusted yet, because the document's
 * signature can be checked only after the last batch. `rest` is the final reply, sent after that check: the document
 * without the entities already sent. `problem` means that the whole document is rejected.
 */
export type WorkerOutput =
  { readonly unverified: readonly Entity[] } | { readonly rest: MetadataDocument } | { readonly problem: Problem };

/** Returns a function that reads the batches of one document, in order. */
export function batchReader({ outline, options }: WorkerInput): (batch: Batch) => WorkerOutput {
  let aggregateReader: AggregateReader | undefined;
  return ({ bytes, offset, fragments }) => {
    try {
      const reader = (aggregateReader ??= new AggregateReader(outline, options));
      const batchBytes = Buffer.from(bytes.buffer);
      if (fragments.length === 0) return { rest: reader.finish() };
      const readFragment = ({ start, end, linesBefore }: Fragment): Entity[] =>
        reader.add(batchBytes.subarray(start - offset, end - offset), linesBefore);
      return { unverified: fragments.flatMap(readFragment) };
    } catch (thrown) {
      return { problem: signetErrorOrRethrow(thrown).problem };
    }
  };
}
