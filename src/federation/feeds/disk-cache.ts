import { hash } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import { withErrorCode } from '../../util/errors.js';
import { writeAtomically } from '../../util/files.js';
import type { FetchedDocument } from './fetch.js';

export interface CachedDocument extends FetchedDocument {
  readonly fetchedAt: number;
}

/**
 * A cache file is this header as one line of JSON, followed by the document's original bytes. The bytes are kept
 * unchanged so that the document's signature can be verified again when the file is read.
 */
const headerSchema = z.object({
  version: z.literal(1),
  fetchedAt: z.number(),
  etag: z.string().optional(),
  lastModified: z.string().optional(),
});

/**
 * `name` identifies the cached document. It is a metadata URL, an entity ID that was looked up at a metadata query
 * (MDQ) service, or a digest that identifies a CRL or OCSP request. It is hashed to give a safe file name.
 */
export const cachePath = (directory: string, name: string): string => join(directory, `${hash('sha256', name)}.cache`);

/** Returns undefined if the file is missing or unreadable, and throws if its header is damaged. */
export async function readCached(directory: string, name: string): Promise<CachedDocument | undefined> {
  const file = await readFile(cachePath(directory, name)).catch(() => undefined);
  if (!file) return undefined;
  const headerEnd = file.indexOf('\n');
  const { fetchedAt, etag, lastModified } = withErrorCode(
    'METADATA_CACHE_FAILED',
    `${cachePath(directory, name)} is damaged`,
    () => headerSchema.parse(JSON.parse(file.toString('utf8', 0, headerEnd))),
  );
  return { fetchedAt, etag, lastModified, bytes: file.subarray(headerEnd + 1) };
}

export function writeCached(directory: string, name: string, { bytes, ...fields }: CachedDocument): Promise<void> {
  return writeAtomically(cachePath(directory, name), [
    Buffer.from(`${JSON.stringify({ version: 1, ...fields })}\n`),
    bytes,
  ]);
}
