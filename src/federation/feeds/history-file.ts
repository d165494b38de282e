import { hash } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import { withErrorCode } from '../../util/errors.js';
import { writeAtomically } from '../../util/files.js';
import type { MetadataHistory } from '../peers/history.js';
import type { RemoteSource } from './remote-source.js';

/**
 * The stored history of a metadata URL. `soleEntityId` is set if the URL's first valid document had only one entity. A
 * claim is an entity ID, URL, CA certificate or scope that the document lists. `claims` maps the digest of each to the
 * time when it first appeared, or to 0 if it was in that first document.
 */
const historySchema = z.object({
  version: z.literal(1),
  soleEntityId: z.string().optional(),
  claims: z.record(z.string(), z.number()),
});

/**
 * The history is not stored in the document's cache file, because it must be kept even if the cached document no longer
 * verifies. Two configured sources with the same URL also share one cache file but need a history each, so the file
 * name includes `key`, the source's name in the configuration.
 */
export const historyPath = (directory: string, { url, key }: RemoteSource): string =>
  join(directory, `${hash('sha256', url)}.history-${hash('sha256', key).slice(0, 12)}`);

export async function readHistory(path: string): Promise<MetadataHistory | undefined> {
  const text = await readFile(path, 'utf8').catch(() => undefined);
  if (text === undefined) return undefined;
  const { soleEntityId, claims } = withErrorCode('METADATA_CACHE_FAILED', `${path} is damaged`, () =>
    historySchema.parse(JSON.parse(text)),
  );
  return { soleEntityId, claims: new Map(Object.entries(claims)) };
}

export function writeHistory(path: string, { soleEntityId, claims }: MetadataHistory): Promise<void> {
  return writeAtomically(path, `${JSON.stringify({ version: 1, soleEntityId, claims: Object.fromEntries(claims) })}\n`);
}
