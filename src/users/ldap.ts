import { isUtf8 } from 'node:buffer';
import { randomUUID } from 'node:crypto';
import { Client, type Entry, Filter, FilterParser, InvalidCredentialsError, ResultCodeError } from 'ldapts';
import { collectAttributes } from '../base/attributes.js';
import { failingAs, messageOf, SignetError } from '../errors.js';
import { parseName } from '../pki/names.js';
import type { PasswordSource, User } from './source.js';

export interface LdapOptions {
  readonly url: string;
  readonly startTls: boolean;
  /** PEM certificates to trust in place of the system's. */
  readonly ca?: string;
  readonly bind?: { readonly dn: string; readonly password: string };
  readonly searchBase: string;
  readonly searchFilter: string;
  readonly userIdAttribute: string;
  /** Signet's attribute name to the directory's. */
  readonly attributes: Readonly<Record<string, string>>;
  readonly groups?: {
    readonly attribute: string;
    readonly searchBase?: string;
    readonly searchFilter: string;
    readonly nameAttribute: string;
  };
  readonly timeoutSeconds: number;
}

/** Active Directory's identifiers. They are released as base64, even when their bytes happen to be text. */
const BINARY_ATTRIBUTES = ['objectGUID', 'objectSid', 'mS-DS-ConsistencyGuid'];
/** What directories answer for a locked or disabled account: constraintViolation, inappropriateAuthentication, unwillingToPerform. */
const ACCOUNT_REFUSALS = [19, 48, 53];

/** One pass, so that a value which looks like a placeholder stays a value. */
const fill = (template: string, values: Record<string, string>): string =>
  template.replace(/\{(username|dn)\}/g, (placeholder, name: string) =>
    name in values ? Filter.escape(values[name] ?? '') : placeholder,
  );

export function checkFilter(template: string): void {
  // The parser closes open parentheses by itself, which would change the meaning of a filter inside another.
  if (template.split('(').length !== template.split(')').length) {
    throw new SignetError('CONFIG_INVALID_VALUE', 'The parentheses of this LDAP filter do not balance.');
  }
  failingAs('CONFIG_INVALID_VALUE', 'This is not an LDAP filter', () =>
    FilterParser.parseString(fill(template, { username: 'name', dn: 'dn' })),
  );
}

function valuesIn(entry: Entry, name: string): string[] {
  const key = Object.keys(entry).find((candidate) => candidate.toLowerCase() === name.toLowerCase());
  const isBinary = BINARY_ATTRIBUTES.some((binary) => binary.toLowerCase() === name.toLowerCase());
  const text = (value: string | Buffer): string =>
    typeof value === 'string' ? value : value.toString(isBinary || !isUtf8(value) ? 'base64' : 'utf8');
  return [(key && entry[key]) || []].flat().map(text);
}

/** Search, then bind. Each operation has its own connection, so a directory restart leaves nothing stale. */
export class LdapUserSource implements PasswordSource {
  readonly kind = 'ldap';

  constructor(private readonly options: LdapOptions) {}

  async authenticate(name: string, password: string): Promise<User | undefined> {
    // RFC 4513 section 5.1.2: a bind with an empty password succeeds, as an anonymous one. Some servers stop at a NUL.
    if (name === '' || password === '' || password.includes('\0')) return undefined;
    return this.connected(async (client) => {
      const entry = await this.searchOne(client, fill(this.options.searchFilter, { username: name }));
      const user = entry && (await this.userOf(client, entry));
      try {
        // An unknown name binds too, so that it takes about as long as a wrong password.
        await client.bind(
          entry?.dn ?? `cn=${randomUUID()},${this.options.searchBase}`,
          entry ? password : randomUUID(),
        );
        return user;
      } catch (thrown) {
        const refused = thrown instanceof ResultCodeError && (!entry || ACCOUNT_REFUSALS.includes(thrown.code));
        if (refused || thrown instanceof InvalidCredentialsError) return undefined;
        throw thrown;
      }
    });
  }

  find(id: string): Promise<User | undefined> {
    return this.findWhere(this.options.userIdAttribute, id);
  }

  async findBy(attribute: string, value: string): Promise<User | undefined> {
    const { attributes } = this.options;
    return Object.hasOwn(attributes, attribute) ? this.findWhere(attributes[attribute] ?? '', value) : undefined;
  }

  /** The rest of the login filter still applies, so an account that it no longer matches is gone. */
  private findWhere(attribute: string, value: string): Promise<User | undefined> {
    const filter = `(&(${attribute}=${Filter.escape(value)})${this.options.searchFilter.replaceAll('{username}', '*')})`;
    return this.connected(async (client) => {
      const entry = await this.searchOne(client, filter);
      return entry && this.userOf(client, entry);
    });
  }

  private async searchOne(client: Client, filter: string): Promise<Entry | undefined> {
    const { searchBase, userIdAttribute, attributes, groups } = this.options;
    const wanted = [
      userIdAttribute,
      ...Object.values(attributes),
      ...(groups && !groups.searchBase ? ['memberOf'] : []),
    ];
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
    const mapped = Object.entries(attributes).map(([name, source]) => [name, valuesIn(entry, source)] as const);
    if (groups) mapped.push([groups.attribute, await this.groupsOf(client, entry, id, groups)]);
    return { id, attributes: collectAttributes(mapped) };
  }

  private async groupsOf(
    client: Client,
    entry: Entry,
    id: string,
    groups: NonNullable<LdapOptions['groups']>,
  ): Promise<string[]> {
    if (!groups.searchBase) return valuesIn(entry, 'memberOf').map((dn) => parseName(dn)?.commonName ?? dn);
    const filter = fill(groups.searchFilter, { dn: entry.dn, username: id });
    const { searchEntries } = await client.search(groups.searchBase, {
      filter,
      attributes: [groups.nameAttribute],
      paged: { pageSize: 500 },
    });
    return searchEntries.flatMap((group) => valuesIn(group, groups.nameAttribute).slice(0, 1));
  }

  private async connected<T>(work: (client: Client) => Promise<T>): Promise<T> {
    const { url, startTls, ca, bind, timeoutSeconds } = this.options;
    // StartTLS upgrades an open socket, so Node has to be told which host the certificate must name.
    const tlsOptions = { ca, host: new URL(url).hostname.replace(/^\[|\]$/g, '') };
    const timeout = timeoutSeconds * 1000;
    const client = new Client({
      url,
      timeout,
      connectTimeout: timeout,
      ...(url.startsWith('ldaps:') ? { tlsOptions } : {}),
    });
    const session = async (): Promise<T> => {
      if (startTls) await client.startTLS(tlsOptions);
      if (bind) await client.bind(bind.dn, bind.password);
      return work(client);
    };
    let timer: NodeJS.Timeout | undefined;
    const deadline = new Promise<never>((_, reject) => {
      timer = setTimeout(() => reject(new Error(`no answer within timeoutSeconds (${timeoutSeconds})`)), timeout);
    });
    try {
      return await Promise.race([session(), deadline]);
    } catch (thrown) {
      const cause = thrown instanceof ResultCodeError ? `${thrown.name} ${thrown.message}` : messageOf(thrown);
      throw new SignetError('USER_SOURCE_UNAVAILABLE', `The directory at ${url} failed: ${cause}`);
    } finally {
      clearTimeout(timer);
      client.unbind().catch(() => undefined);
    }
  }
}
