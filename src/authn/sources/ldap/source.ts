import { randomUUID } from 'node:crypto';
import { type Client, type Entry, type Filter, FilterParser, OrFilter, ResultCodeError } from 'ldapts';
import { collectAttributes } from '../../../util/attributes.js';
import { SignetError } from '../../../util/errors.js';
import { digestOf } from '../../../util/tokens.js';
import { type BeforeAttempt, type PasswordSource, type User, withoutDomain } from '../source.js';
import {
  ACCOUNT_ATTRIBUTES,
  IMMUTABLE_ID_ATTRIBUTES,
  immutableIdOf,
  isUsable,
  passwordStateOf,
  throwUnlessWrongPassword,
} from './account.js';
import { allValuesOf, BINARY_ATTRIBUTES, valuesIn } from './entries.js';
import { allOf, equalTo, fillFilter, restrictToUsers } from './filters.js';
import { GROUP_ATTRIBUTES, groupsOf } from './groups.js';
import type { LdapOptions } from './options.js';
import { LdapServers } from './servers.js';

/** Authenticates users against an LDAP directory: it searches for the entry, and then binds as it. */
export class LdapUserSource implements PasswordSource {
  readonly kind = 'ldap';
  readonly origin: string;
  private readonly servers: LdapServers;

  constructor(private readonly options: LdapOptions) {
    // `origin` identifies the set of users, so that two sources that read the same users can be recognised.
    this.origin = digestOf(...options.urls.toSorted(), options.searchBase, options.searchFilter);
    this.servers = new LdapServers(options);
  }

  async authenticate(enteredName: string, password: string, beforeAttempt: BeforeAttempt): Promise<User | undefined> {
    const { activeDirectory, searchBase } = this.options;
    const username = activeDirectory ? withoutDomain(enteredName) : enteredName;
    // These passwords are refused without a bind. An empty password would succeed as an anonymous bind (RFC 4513
    // section 5.1.2), and some servers truncate a password at a NUL.
    if (username === '' || password === '' || password.includes('\0')) return undefined;
    const boundEntry = await this.servers.withConnection(async ({ client, disableFailover }) => {
      const entry = await this.findLoginEntry(client, username);
      // `beforeAttempt` is the login throttle. It counts this attempt against the account, or against the name if no
      // account has it, and throws if there have been too many.
      await beforeAttempt(entry ? { immutableId: immutableIdOf(entry), ...passwordStateOf(entry) } : username);
      // The bind must not be retried on another replica, which would count a wrong password against the account twice.
      disableFailover();
      try {
        // For an unknown name, Signet binds as a random DN, so that the failure takes about as long as a wrong
        // password.
        await client.bind(entry?.dn ?? `cn=${randomUUID()},${searchBase}`, entry ? password : randomUUID());
      } catch (thrown) {
        // For a real account, only a wrong password is an expected failure. For the random DN, every LDAP result code
        // is expected. Any other error is thrown.
        if (entry || !(thrown instanceof ResultCodeError)) throwUnlessWrongPassword(thrown);
        return undefined;
      }
      return entry;
    });
    if (!boundEntry) return undefined;
    // Signet checks the account's lock itself, because not every directory refuses a bind for a locked account. The
    // entry is read again for that, with the search account, because a successful bind can clear an expired lock.
    return this.servers.withConnection(async ({ client }) => {
      const entry = await this.findLoginEntry(client, username);
      // Between the two reads, the name may have been given to another entry, whose password was not checked.
      if (!entry || immutableIdOf(entry) !== immutableIdOf(boundEntry)) return undefined;
      // If the password changed between the two reads, the bind may have used the old one.
      if (passwordStateOf(entry).passwordVersion !== passwordStateOf(boundEntry).passwordVersion) return undefined;
      if (!isUsable(entry, Date.now()))
        throw new SignetError('ACCOUNT_UNUSABLE', 'The directory marks the account as locked or expired.');
      await this.requireUniqueId(client, entry);
      return this.userOf(client, entry);
    });
  }

  find(id: string): Promise<User | undefined> {
    return this.findWhere(equalTo(this.options.userIdAttribute, id), true);
  }

  /**
   * Finds a user even if the account is locked or disabled. An admin may have blocked the account by making it fail the
   * login filter (`searchFilter`), so a search that finds nobody is repeated without that filter.
   */
  findEvenIfBlocked(id: string): Promise<User | undefined> {
    return this.servers.withConnection(async ({ client }) => {
      const [entry, secondMatch] = await this.entriesWithId(client, id);
      return entry && !secondMatch ? this.userOf(client, entry) : undefined;
    });
  }

  async findBy(attribute: string, value: string): Promise<User | undefined> {
    const { attributes } = this.options;
    return Object.hasOwn(attributes, attribute)
      ? this.findWhere(equalTo(attributes[attribute] ?? '', value))
      : undefined;
  }

  async findByImmutableId({ id, immutableId }: { id: string; immutableId: string }): Promise<User | undefined> {
    // The user's last known name, `id`, is tried first, because not every directory has an immutable ID that can be
    // searched for.
    const byName = await this.find(id);
    if (byName?.immutableId === immutableId) return byName;
    const renamed = await this.findWhere(
      new OrFilter({ filters: IMMUTABLE_ID_ATTRIBUTES.map((name) => equalTo(name, immutableId)) }),
    );
    return renamed?.immutableId === immutableId ? renamed : undefined;
  }

  /**
   * Returns the user who matches the condition, if exactly one does and the account is usable. `isById` means that the
   * condition is the user ID itself, so a single result already shows that the ID is unique.
   */
  private findWhere(condition: Filter, isById = false): Promise<User | undefined> {
    return this.servers.withConnection(async ({ client }) => {
      const [entry, secondMatch] = await this.search(client, restrictToUsers(this.options.searchFilter, condition));
      if (!entry || secondMatch || !isUsable(entry, Date.now())) return undefined;
      if (!isById) await this.requireUniqueId(client, entry);
      return this.userOf(client, entry);
    });
  }

  /**
   * Returns the entry for an entered user name. If several entries match, one that has the name as its login name is
   * preferred to one that has it as a mail address or alias.
   */
  private async findLoginEntry(client: Client, username: string): Promise<Entry | undefined> {
    const { searchFilter, userIdAttribute } = this.options;
    const filter = FilterParser.parseString(fillFilter(searchFilter, { username }));
    const matches = await this.search(client, filter);
    if (matches.length <= 1) return matches[0];
    for (const attribute of new Set(['userPrincipalName', userIdAttribute, 'sAMAccountName', 'uid'])) {
      const [entry, secondMatch] = await this.search(client, allOf(filter, equalTo(attribute, username)));
      if (entry) return secondMatch ? undefined : entry;
    }
    return undefined;
  }

  /**
   * Returns the users who have this ID. If none matches the login filter, it returns every entry under the search base
   * that has the ID.
   */
  private async entriesWithId(client: Client, id: string): Promise<Entry[]> {
    const { searchFilter, userIdAttribute } = this.options;
    const hasId = equalTo(userIdAttribute, id);
    const users = await this.search(client, restrictToUsers(searchFilter, hasId));
    return users.length > 0 ? users : this.search(client, hasId);
  }

  /** SPs know a user only by the ID, so two entries that share one would be asserted as the same person. */
  private async requireUniqueId(client: Client, entry: Entry): Promise<void> {
    const { userIdAttribute } = this.options;
    const id = this.idOf(entry);
    const entries = await this.entriesWithId(client, id);
    const otherEntry = entries.find((found) => immutableIdOf(found) !== immutableIdOf(entry));
    if (otherEntry)
      throw new SignetError('USER_ID_CLASH', `${entry.dn} and ${otherEntry.dn} have the same ${userIdAttribute}.`, {
        received: id,
        fix: `Give each entry its own ${userIdAttribute}, or exclude one of them with searchFilter.`,
      });
    // The search should at least have found `entry` itself. If it did not, it could not have found a duplicate either.
    if (entries.length === 0)
      throw new Error(
        `bindDn must be able to search by ${userIdAttribute} (the userIdAttribute), but that search found nothing`,
      );
  }

  private idOf(entry: Entry): string {
    const { userIdAttribute } = this.options;
    const [id, secondId] = valuesIn(entry, userIdAttribute);
    if (!id || secondId)
      throw new Error(`${entry.dn} must have exactly one readable ${userIdAttribute} (the userIdAttribute)`);
    return id;
  }

  /** Returns at most two entries, which is enough to tell one match from several. */
  private async search(client: Client, filter: Filter): Promise<Entry[]> {
    const { searchBase, userIdAttribute, attributes, groups } = this.options;
    const groupAttributes = groups ? [...GROUP_ATTRIBUTES, ...(groups.searchBase ? [] : ['memberOf'])] : [];
    const wantedAttributes = [
      ...new Set([userIdAttribute, ...Object.values(attributes), ...groupAttributes, ...ACCOUNT_ATTRIBUTES]),
    ];
    const { searchEntries } = await client.search(searchBase, {
      filter,
      attributes: wantedAttributes,
      explicitBufferAttributes: BINARY_ATTRIBUTES,
      sizeLimit: 2,
    });
    return searchEntries;
  }

  private async userOf(client: Client, entry: Entry): Promise<User> {
    const { attributes, groups } = this.options;
    const id = this.idOf(entry);
    const mapped: [string, string[]][] = [];
    for (const [name, ldapAttribute] of Object.entries(attributes))
      mapped.push([name, await allValuesOf(client, entry, ldapAttribute)]);
    if (groups) mapped.push([groups.attribute, await groupsOf(client, entry, id, groups)]);
    return { id, immutableId: immutableIdOf(entry), ...passwordStateOf(entry), attributes: collectAttributes(mapped) };
  }
}
