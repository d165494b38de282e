import { isUtf8 } from 'node:buffer';
import type { Client, Entry } from 'ldapts';

/**
 * Active Directory's binary identifiers. Signet always encodes them in base64, even when their bytes happen to be valid
 * text.
 */
export const BINARY_ATTRIBUTES = ['objectGUID', 'objectSid', 'mS-DS-ConsistencyGuid'];

const equalsIgnoringCase = (a: string, b: string): boolean => a.toLowerCase() === b.toLowerCase();

export const isBinary = (name: string): boolean => BINARY_ATTRIBUTES.some((binary) => equalsIgnoringCase(binary, name));

/** Returns an attribute's values as strings, with binary values in base64. The name is matched in any case. */
export function valuesIn(entry: Entry, name: string): string[] {
  const toText = (value: string | Buffer): string =>
    typeof value === 'string' ? value : value.toString(isBinary(name) || !isUtf8(value) ? 'base64' : 'utf8');
  return Object.keys(entry).flatMap((key) =>
    equalsIgnoringCase(key, name) ? [entry[key] ?? []].flat().map(toText) : [],
  );
}

/**
 * Active Directory returns an attribute with many values in parts, each named `name;range=FIRST-LAST`. This returns the
 * part that an entry contains, if any. LAST is "*" in the final part.
 */
function rangeIn(entry: Entry, name: string): { first: number; last: string; values: string[] } | undefined {
  for (const key of Object.keys(entry)) {
    const [, baseName = '', first, last = ''] = /^(.*);range=(\d+)-(\d+|\*)$/i.exec(key) ?? [];
    // ldapts reports a requested attribute that the server did not return as an empty one, so empty ranges are skipped.
    const values = equalsIgnoringCase(baseName, name) ? valuesIn(entry, key) : [];
    if (values.length > 0) return { first: Number(first), last, values };
  }
  return undefined;
}

/**
 * Reads all values of an attribute, which Active Directory returns 1,500 at a time. It throws if a part is missing,
 * because an incomplete list, such as of groups, could lead to a wrong access decision.
 */
export async function allValuesOf(client: Client, entry: Entry, name: string): Promise<string[]> {
  let range = rangeIn(entry, name);
  if (!range) return valuesIn(entry, name);
  let values: string[] = [];
  while (range?.first === values.length) {
    values = values.concat(range.values);
    if (range.last === '*') return values;
    const { searchEntries } = await client.search(entry.dn, {
      scope: 'base',
      attributes: [`${name};range=${values.length}-*`],
    });
    range = searchEntries[0] && rangeIn(searchEntries[0], name);
  }
  // The caller prefixes this message with the directory's URL, so "it" is the directory.
  throw new Error(`it gave only the first ${values.length} values of ${name} for ${entry.dn}`);
}
