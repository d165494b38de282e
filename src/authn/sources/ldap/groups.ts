import {
  AndFilter,
  type Client,
  type Entry,
  type Filter,
  FilterParser,
  GreaterThanEqualsFilter,
  NotFilter,
  OrFilter,
  SizeLimitExceededError,
} from 'ldapts';
import { parseName } from '../../../security/x509/names.js';
import { allValuesOf, valuesIn } from './entries.js';
import { equalTo, fillFilter } from './filters.js';
import { DEFAULT_GROUPS, type GroupOptions } from './options.js';

export const GROUP_ATTRIBUTES = ['objectSid', 'primaryGroupID'];

const PAGE_SIZE = 500;
/** The number of groups whose parents are searched for in one filter. */
const BATCH = 100;
/** This is enough halvings to separate UUIDs that differ only in their low time bits. */
const MAX_SPLITS = 40;

interface Group {
  readonly dn: string;
  readonly name: string;
}

const uuidAt = (position: bigint): string =>
  position
    .toString(16)
    .padStart(32, '0')
    .replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');

/**
 * OpenLDAP's size limit applies to all pages of a search together. A search that exceeds it is split in half by
 * entryUUID until each part fits.
 */
async function searchAll(
  client: Client,
  base: string,
  filter: Filter,
  attribute: string,
  from = 0n,
  splits = 0,
): Promise<Entry[]> {
  try {
    return (await client.search(base, { filter, attributes: [attribute, 'groupType'], paged: { pageSize: PAGE_SIZE } }))
      .searchEntries;
  } catch (thrown) {
    if (!(thrown instanceof SizeLimitExceededError)) throw thrown;
  }
  const middle = from + (1n << BigInt(127 - splits));
  const upper = new GreaterThanEqualsFilter({ attribute: 'entryUUID', value: uuidAt(middle) });
  const half = (part: Filter, start: bigint): Promise<Entry[]> =>
    searchAll(client, base, new AndFilter({ filters: [filter, part] }), attribute, start, splits + 1);
  const found =
    splits < MAX_SPLITS
      ? [...(await half(new NotFilter({ filter: upper }), from)), ...(await half(upper, middle))]
      : [];
  if (found.length > 0) return found;
  throw new Error(
    'the user has more groups than its size limit lets bindDn list; raise that limit, or let it search entryUUID',
  );
}

const normalizeDn = (dn: string): string => dn.toLowerCase().replace(/\s*([,=])\s*/g, '$1');

/** Returns the root of the tree that a DN is in: its DC components, or else the naming context that it ends with. */
async function domainOf(client: Client, dn: string): Promise<string> {
  const byParts = /(?:^|,)\s*(DC=.*)$/i.exec(dn)?.[1];
  if (byParts) return byParts;
  const [root] = (await client.search('', { scope: 'base', attributes: ['namingContexts'] })).searchEntries;
  const contexts = root ? valuesIn(root, 'namingContexts') : [];
  const found = contexts.find((context) => `,${normalizeDn(dn)}`.endsWith(`,${normalizeDn(context)}`));
  if (!found) throw new Error(`nested groups need the naming context of ${dn}, which bindDn cannot read`);
  return found;
}

/**
 * Active Directory does not list the members of a primary group. Its SID is the user's SID with the last number
 * replaced.
 */
function primaryGroupFilter(entry: Entry): Filter | undefined {
  const [sid] = valuesIn(entry, 'objectSid');
  const [number] = valuesIn(entry, 'primaryGroupID');
  if (!sid || !number) return undefined;
  const bytes = Buffer.from(sid, 'base64');
  bytes.writeUInt32LE(Number(number), bytes.length - 4);
  return equalTo('objectSid', bytes.toString('base64'));
}

/** MS-ADTS 2.2.12. A group without this flag is a distribution list. */
const SECURITY_ENABLED = 0x8000_0000;

/** A group of unknown type is an error, because a rule could either grant or deny access by it. */
function isSecurityGroup(group: Entry): boolean {
  const [type] = valuesIn(group, 'groupType');
  if (type === undefined)
    throw new Error(`groups.securityOnly needs Active Directory’s groupType of ${group.dn}, which bindDn cannot read`);
  return (Number(type) & SECURITY_ENABLED) !== 0;
}

/**
 * Returns the security groups in a user's `memberOf`. One search finds those in the user's domain, and any other is
 * read by its DN.
 */
async function securityGroupsAmong(client: Client, user: Entry, memberOf: readonly string[]): Promise<string[]> {
  const inDomain = await searchAll(client, await domainOf(client, user.dn), equalTo('member', user.dn), 'cn');
  const byDn = new Map(inDomain.map((group) => [normalizeDn(group.dn), group]));
  const kept: string[] = [];
  for (const dn of memberOf) {
    const group =
      byDn.get(normalizeDn(dn)) ??
      (await client.search(dn, { scope: 'base', attributes: ['groupType'] })).searchEntries[0];
    if (isSecurityGroup(group ?? { dn })) kept.push(dn);
  }
  return kept;
}

/** Returns the names of all of a user's groups. It throws if the list might be incomplete. */
export async function groupsOf(client: Client, entry: Entry, userId: string, options: GroupOptions): Promise<string[]> {
  const { searchBase, searchFilter, nameAttribute, securityOnly } = options;
  const groupFromDn = (dn: string): Group => ({ dn, name: parseName(dn)?.commonName ?? dn });
  const groupsContaining = (dn: string): Filter =>
    FilterParser.parseString(fillFilter(searchFilter, { dn, username: userId }));
  const primary = primaryGroupFilter(entry);
  const nested = options.nested ?? (primary !== undefined && searchFilter === DEFAULT_GROUPS.searchFilter);
  const domain = nested ? await domainOf(client, searchBase ?? entry.dn) : undefined;

  const names = new Map<string, string>();
  const seen = new Set<string>();
  const toExpand = [] as string[];
  const addGroups = (released: readonly Group[], traversed: readonly { dn: string }[] = released): void => {
    for (const { dn, name } of released) names.set(dn.toLowerCase(), name);
    for (const { dn } of traversed) if (!seen.has(dn.toLowerCase()) && seen.add(dn.toLowerCase())) toExpand.push(dn);
  };
  const groupsUnder = async (base: string, filter: Filter): Promise<Entry[]> =>
    (await searchAll(client, base, filter, nameAttribute)).filter((group) => !securityOnly || isSecurityGroup(group));
  // Nested membership may pass through groups outside searchBase, which are followed but not released.
  const search = async (filter: Filter): Promise<void> => {
    const everywhere = domain ? await groupsUnder(domain, filter) : [];
    if (!searchBase) return addGroups(everywhere.map(({ dn }) => groupFromDn(dn)));
    const inBase = domain === searchBase ? everywhere : await groupsUnder(searchBase, filter);
    const released = inBase.map((group) => ({ dn: group.dn, name: valuesIn(group, nameAttribute)[0] ?? '' }));
    addGroups(released, [...released, ...everywhere]);
  };

  if (searchBase) await search(groupsContaining(entry.dn));
  else {
    const memberOf = await allValuesOf(client, entry, 'memberOf');
    addGroups((securityOnly ? await securityGroupsAmong(client, entry, memberOf) : memberOf).map(groupFromDn));
  }
  if (nested && primary) await search(primary);
  while (nested && toExpand.length > 0)
    await search(new OrFilter({ filters: toExpand.splice(0, BATCH).map(groupsContaining) }));
  return [...names.values()].filter(Boolean);
}
