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

/** The attributes of a user's entry that identify the user's primary group in Active Directory. */
export const GROUP_ATTRIBUTES = ['objectSid', 'primaryGroupID'];

const PAGE_SIZE = 500;
/** The number of groups whose parents are searched for in one filter. */
const GROUPS_PER_FILTER = 100;
/**
 * How many times `searchAll` may halve a range of entryUUIDs. Each halving fixes one more leading bit. Time-based UUIDs
 * may be equal except for their first 32 bits, so the limit must be at least 32.
 */
const MAX_SPLITS = 40;

interface Group {
  readonly dn: string;
  readonly name: string;
}

const formatUuid = (uuidNumber: bigint): string =>
  uuidNumber
    .toString(16)
    .padStart(32, '0')
    .replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');

/**
 * Returns every entry that matches the filter. OpenLDAP's size limit applies to all pages of a search together, so a
 * search that exceeds it is split in half by entryUUID until each part fits. `rangeStart` is the lowest UUID of the
 * current part, as a number, and `splits` is the number of halvings so far.
 */
async function searchAll(
  client: Client,
  base: string,
  filter: Filter,
  attribute: string,
  rangeStart = 0n,
  splits = 0,
): Promise<Entry[]> {
  try {
    return (await client.search(base, { filter, attributes: [attribute, 'groupType'], paged: { pageSize: PAGE_SIZE } }))
      .searchEntries;
  } catch (thrown) {
    if (!(thrown instanceof SizeLimitExceededError)) throw thrown;
  }
  const middle = rangeStart + (1n << BigInt(127 - splits));
  const inUpperHalf = new GreaterThanEqualsFilter({ attribute: 'entryUUID', value: formatUuid(middle) });
  const searchHalf = (part: Filter, start: bigint): Promise<Entry[]> =>
    searchAll(client, base, new AndFilter({ filters: [filter, part] }), attribute, start, splits + 1);
  const found =
    splits < MAX_SPLITS
      ? [
          ...(await searchHalf(new NotFilter({ filter: inUpperHalf }), rangeStart)),
          ...(await searchHalf(inUpperHalf, middle)),
        ]
      : [];
  // The search exceeded the size limit, so entries exist. If the halves found none, splitting has failed, for example
  // because the search account (`bindDn`) is not allowed to search by entryUUID.
  if (found.length > 0) return found;
  throw new Error(
    'the user has more groups than its size limit lets bindDn list; raise that limit, or let it search entryUUID',
  );
}

const normalizeDn = (dn: string): string => dn.toLowerCase().replace(/\s*([,=])\s*/g, '$1');

/** Returns the root of the tree that a DN is in: its DC components, or else the naming context that it ends with. */
async function domainOf(client: Client, dn: string): Promise<string> {
  const dcComponents = /(?:^|,)\s*(DC=.*)$/i.exec(dn)?.[1];
  if (dcComponents) return dcComponents;
  const [root] = (await client.search('', { scope: 'base', attributes: ['namingContexts'] })).searchEntries;
  const contexts = root ? valuesIn(root, 'namingContexts') : [];
  const found = contexts.find((context) => `,${normalizeDn(dn)}`.endsWith(`,${normalizeDn(context)}`));
  if (!found) throw new Error(`nested groups need the naming context of ${dn}, which bindDn cannot read`);
  return found;
}

/**
 * Returns a filter for the user's primary group in Active Directory, which does not list the members of such a group.
 * The group's SID is the user's SID with its last number, the RID, replaced by `primaryGroupID`.
 */
function primaryGroupFilter(entry: Entry): Filter | undefined {
  const [sid] = valuesIn(entry, 'objectSid');
  const [groupRid] = valuesIn(entry, 'primaryGroupID');
  if (!sid || !groupRid) return undefined;
  const bytes = Buffer.from(sid, 'base64');
  bytes.writeUInt32LE(Number(groupRid), bytes.length - 4);
  return equalTo('objectSid', bytes.toString('base64'));
}

/** The `groupType` flag of a security group (MS-ADTS 2.2.12). A group without it is a distribution list. */
const SECURITY_ENABLED = 0x8000_0000;

/**
 * Throws if the group's type cannot be read. Neither keeping nor dropping such a group would be safe, because a rule
 * could use it to grant access or to deny access.
 */
function isSecurityGroup(group: Entry): boolean {
  const [type] = valuesIn(group, 'groupType');
  if (type === undefined)
    throw new Error(`groups.securityOnly needs Active Directory’s groupType of ${group.dn}, which bindDn cannot read`);
  return (Number(type) & SECURITY_ENABLED) !== 0;
}

/**
 * Returns the DNs of the security groups in a user's `memberOf`. One search finds the groups in the user's domain, and
 * each remaining group is read by its DN.
 */
async function securityGroupsAmong(client: Client, user: Entry, memberOf: readonly string[]): Promise<string[]> {
  const inDomain = await searchAll(client, await domainOf(client, user.dn), equalTo('member', user.dn), 'cn');
  const byDn = new Map(inDomain.map((group) => [normalizeDn(group.dn), group]));
  const securityGroupDns: string[] = [];
  for (const dn of memberOf) {
    const group =
      byDn.get(normalizeDn(dn)) ??
      (await client.search(dn, { scope: 'base', attributes: ['groupType'] })).searchEntries[0];
    // A group that could not be read is passed without a `groupType`, which makes `isSecurityGroup` throw.
    if (isSecurityGroup(group ?? { dn })) securityGroupDns.push(dn);
  }
  return securityGroupDns;
}

/** Returns the names of all of a user's groups. It throws if the list might be incomplete. */
export async function groupsOf(client: Client, entry: Entry, userId: string, options: GroupOptions): Promise<string[]> {
  const { searchBase, searchFilter, nameAttribute, securityOnly } = options;
  const groupFromDn = (dn: string): Group => ({ dn, name: parseName(dn)?.commonName ?? dn });
  const groupsContaining = (dn: string): Filter =>
    FilterParser.parseString(fillFilter(searchFilter, { dn, username: userId }));
  const primaryFilter = primaryGroupFilter(entry);
  // Only Active Directory users have a primary group, so by default nested groups are followed only for them, and only
  // with the default filter.
  const nested = options.nested ?? (primaryFilter !== undefined && searchFilter === DEFAULT_GROUPS.searchFilter);
  const domainDn = nested ? await domainOf(client, searchBase ?? entry.dn) : undefined;

  const namesByDn = new Map<string, string>();
  const seenDns = new Set<string>();
  const toExpand = [] as string[];
  // The `listed` groups become part of the result. The `traversed` groups are queued in `toExpand`, which holds the
  // groups whose parents are still to be searched for.
  const addGroups = (listed: readonly Group[], traversed: readonly { dn: string }[] = listed): void => {
    for (const { dn, name } of listed) namesByDn.set(dn.toLowerCase(), name);
    for (const { dn } of traversed)
      if (!seenDns.has(dn.toLowerCase()) && seenDns.add(dn.toLowerCase())) toExpand.push(dn);
  };
  const groupsUnder = async (base: string, filter: Filter): Promise<Entry[]> =>
    (await searchAll(client, base, filter, nameAttribute)).filter((group) => !securityOnly || isSecurityGroup(group));
  // Nested membership may pass through groups outside searchBase, which are followed but left out of the result.
  const addMatchingGroups = async (filter: Filter): Promise<void> => {
    const inWholeDomain = domainDn ? await groupsUnder(domainDn, filter) : [];
    if (!searchBase) return addGroups(inWholeDomain.map(({ dn }) => groupFromDn(dn)));
    const inBase = domainDn === searchBase ? inWholeDomain : await groupsUnder(searchBase, filter);
    const listed = inBase.map((group) => ({ dn: group.dn, name: valuesIn(group, nameAttribute)[0] ?? '' }));
    addGroups(listed, [...listed, ...inWholeDomain]);
  };

  if (searchBase) await addMatchingGroups(groupsContaining(entry.dn));
  else {
    const memberOf = await allValuesOf(client, entry, 'memberOf');
    addGroups((securityOnly ? await securityGroupsAmong(client, entry, memberOf) : memberOf).map(groupFromDn));
  }
  if (nested && primaryFilter) await addMatchingGroups(primaryFilter);
  while (nested && toExpand.length > 0)
    await addMatchingGroups(new OrFilter({ filters: toExpand.splice(0, GROUPS_PER_FILTER).map(groupsContaining) }));
  // A group without a readable name has the name '', and is left out.
  return [...namesByDn.values()].filter(Boolean);
}
