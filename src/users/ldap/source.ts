import { randomUUID } from 'node:crypto';
import { type Client, type Entry, type Filter, OrFilter, ResultCodeError } from 'ldapts';
import { collectAttributes } from '../../base/attributes.js';
import { SignetError } from '../../errors.js';
import { type BeforeAttempt, type PasswordSource, type User, withoutDomain } from '../source.js';
import { ACCOUNT_ATTRIBUTES, explainRefusedBind, isUsable, LASTING_IDS, lastingIdOf } from './account.js';
import { allValuesOf, BINARY_ATTRIBUTES, valuesIn } from './entries.js';
import { amongUsers, equalTo, fill } from './filters.js';
import { GROUP_ATTRIBUTES, groupsOf } from './groups.js';
import type { LdapOptions } from './options.js';
import { Servers } from './servers.js';

/** Search, then bind. */
export class LdapUserSource implements PasswordSource {
  readonly kind = 'ldap';
  private readonly servers: Servers;

  constructor(private readonly options: LdapOptions) {
    this.servers = new Servers(options);
  }

  async authenticate(typed: string, password: string, beforeAttempt: BeforeAttempt): Promise<User | undefined> {
    const { activeDirectory, searchBase, searchFilter } = this.options;
    const username = activeDirectory ? withoutDomain(typed) : typed;
    // RFC 4513 section 5.1.2: a bind with an empty password succeeds, as an anonymous one. Some servers stop at a NUL.
    if (username === '' || password === '' || password.includes('\0')) return undefined;
    const filter = fill(searchFilter, { username });
    const bound = await this.servers.visit(async ({ client, commit }) => {
      const entry = await this.searchOne(client, filter);
      if (entry) await beforeAttempt(lastingIdOf(entry));
      commit();
      try {
        // An unknown name binds too, so that it takes about as long as a wrong password.
        await client.bind(entry?.dn ?? `cn=${randomUUID()},${searchBase}`, entry ? password : randomUUID());
      } catch (thrown) {
        if (entry || !(thrown instanceof ResultCodeError)) explainRefusedBind(thrown);
        return undefined;
      }
      return entry;
    });
    if (!bound) return undefined;
    // Read again, as the account that searches: a bind can clear a lock, and not every directory enforces its own.
    return this.servers.visit(async ({ client }) => {
      const entry = await this.searchOne(client, filter);
      if (!entry || lastingIdOf(entry) !== lastingIdOf(bound)) return undefined;
      if (!isUsable(entry, Date.now()))
        throw new SignetError('ACCOUNT_UNUSABLE', 'The directory marks it as locked or expired.');
      return this.userOf(client, entry);
    });
  }

  find(id: string): Promise<User | undefined> {
    return this.findWhere(equalTo(this.options.userIdAttribute, id));
  }

  async findBy(attribute: string, value: string): Promise<User | undefined> {
    const { attributes } = this.options;
    return Object.hasOwn(attributes, attribute)
      ? this.findWhere(equalTo(attributes[attribute] ?? '', value))
      : undefined;
  }

  async findAgain({ id, lastingId }: { id: string; lastingId: string }): Promise<User | undefined> {
    // Not every directory has a lasting ID that can be searched for.
    const byName = await this.find(id);
    if (byName?.lastingId === lastingId) return byName;
    const renamed = await this.findWhere(
      new OrFilter({ filters: LASTING_IDS.map((name) => equalTo(name, lastingId)) }),
    );
    return renamed?.lastingId === lastingId ? renamed : undefined;
  }

  private findWhere(condition: Filter): Promise<User | undefined> {
    return this.servers.visit(async ({ client }) => {
      const entry = await this.searchOne(client, amongUsers(this.options.searchFilter, condition));
      return entry && isUsable(entry, Date.now()) ? this.userOf(client, entry) : undefined;
    });
  }

  private async searchOne(client: Client, filter: Filter | string): Promise<Entry | undefined> {
    const { searchBase, userIdAttribute, attributes, groups } = this.options;
    const forGroups = groups ? [...GROUP_ATTRIBUTES, ...(groups.searchBase ? [] : ['memberOf'])] : [];
    const wanted = [...new Set([userIdAttribute, ...Object.values(attributes), ...forGroups, ...ACCOUNT_ATTRIBUTES])];
    const { searchEntries } = await client.search(searchBase, {
      filter,
      attributes: wanted,
      explicitBufferAttributes: BINARY_ATTRIBUTES,
      sizeLimit: 2,
    });
    return searchEntries.length === 1 ? searchEntries[0] : undefined;
  }

  private async userOf(client: Client, entry: Entry): Promise<User> {
    const { userIdAttribute, attributes, groups } = this.options;
    const [id, another] = valuesIn(entry, userIdAttribute);
    if (!id || another)
      throw new Error(`${entry.dn} must have exactly one readable ${userIdAttribute}, the userIdAttribute`);
    const mapped: [string, string[]][] = [];
    for (const [name, source] of Object.entries(attributes))
      mapped.push([name, await allValuesOf(client, entry, source)]);
    if (groups) mapped.push([groups.attribute, await groupsOf(client, entry, id, groups)]);
    return { id, lastingId: lastingIdOf(entry), attributes: collectAttributes(mapped) };
  }
}
