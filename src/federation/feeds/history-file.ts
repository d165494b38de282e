import { hash } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import { withErrorCode } from '../../util/errors.js';
import { writeAtomically } from '../../util/files.js';
import type { MetadataHistory } from '../peers/history.js';
import type { RemoteSource } from './remote-source.js';

const historySchema = z.object({
  version: z.literal(1),
  soleEntityId: z.string().optional(),
  claims: z.record(z.string(), z.number()),
});

/**
 * The history is a separate file, because it must outlast a cached copy that no longer verifies, and two sources may
 * share one copy.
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
