import { resolve } from 'node:path';
import { SignetError } from '../../util/errors.js';
import { InlineObjects } from '../reading/inline-objects.js';

/**
 * Returns where a configuration is read from: a folder, or a list of objects whose file paths are relative to
 * `baseDirectory`. `previous` is the list that is being replaced, whose unchanged objects are reused.
 */
export function configSourceOf(
  config: string | readonly unknown[],
  baseDirectory: string,
  previous?: InlineObjects,
): { directory: string; objects: InlineObjects | undefined } {
  if (typeof config === 'string') return { directory: resolve(baseDirectory, config), objects: undefined };
  if (Array.isArray(config))
    return { directory: baseDirectory, objects: new InlineObjects(config, baseDirectory, previous) };
  throw new SignetError('CONFIG_INVALID_VALUE', 'config is neither a folder’s path nor a list of objects.', {
    fix: 'Give one of those.',
  });
}
