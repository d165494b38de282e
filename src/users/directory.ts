import { qualify } from '../base/qualified-ids.js';
import { SignetError } from '../errors.js';
import type { AppSessionSource } from './app.js';
import { isAbout, type PasswordSource, type Present, type User, type Vouched } from './source.js';
import type { BrokerSource, OidcSource } from './upstream.js';

export type UserSource = PasswordSource | BrokerSource | OidcSource | AppSessionSource;

/** A source as one IdP lists it. */
export interface Listed<Source extends UserSource = UserSource> {
  readonly key: string;
  readonly source: Source;
  /** What users see on its button. */
  readonly name: string;
}

const takesPasswords = (listed: Listed): listed is Listed<PasswordSource> => 'authenticate' in listed.source;

/**
 * An IdP’s users, from all its sources. Each ID has one owner, so users never collide: the main source’s IDs stand as
 * they are, and another’s begin with its issuer or key and "!".
 */
export class UserDirectory {
  readonly withPasswords: readonly Listed<PasswordSource>[];
  /** Some of its users log in at another provider. */
  readonly isProxy: boolean;
  /** The application’s own session says who is logged in. It is then the only source. */
  readonly appSession?: AppSessionSource;
  private readonly prefixes: readonly (readonly [prefix: string, Listed])[];
  /** Its IDs begin with the entity ID of any of its IdPs. */
  private readonly broker?: Listed;

  constructor(
    readonly sources: readonly Listed[],
    private readonly main: Listed,
  ) {
    this.withPasswords = sources.filter(takesPasswords);
    this.isProxy = sources.some(({ source }) => 'stillVouchesFor' in source);
    this.appSession = main.source.kind === 'app-session' ? main.source : undefined;
    this.broker = sources.find(({ source }) => source.kind === 'broker');
    this.prefixes = sources.flatMap((listed) => {
      const qualifier = this.qualifierOf(listed);
      return qualifier === undefined ? [] : [[qualify(qualifier, ''), listed] as const];
    });
  }

  get takesOnlyPasswords(): boolean {
    return this.withPasswords.length === this.sources.length;
  }

  ownerOf(id: string): Listed {
    if (!id.includes('!')) return this.main;
    return this.prefixes.find(([prefix]) => id.startsWith(prefix))?.[1] ?? this.broker ?? this.main;
  }

  /** Whether the admin lets this user’s verified address stand as a NameID, though they are not of the main source. */
  mayGoByAddress({ id }: User): boolean {
    const { source } = this.ownerOf(id);
    return source.kind === 'oidc' && source.options.plainNameIds;
  }

  isUpstream(id: string): boolean {
    return 'stillVouchesFor' in this.ownerOf(id).source;
  }

  brokerThrough(spId: string): Listed | undefined {
    return this.broker?.source.kind === 'broker' && this.broker.source.spId === spId ? this.broker : undefined;
  }

  /** The user of a password source, under the ID that this IdP knows them by. */
  adopt(listed: Listed<PasswordSource>, user: User): User {
    const qualifier = this.qualifierOf(listed);
    return qualifier === undefined
      ? this.requireOwn(listed, user)
      : { ...user, id: qualify(qualifier, user.id), qualifier };
  }

  /** The user of an upstream login. The ID is always qualified, so that adding a provider renames nobody. */
  vouchedBy(listed: Listed, { issuer, localId = '', attributes }: Vouched, id = qualify(issuer, localId)): User {
    return this.requireOwn(listed, { id, attributes, qualifier: listed === this.main ? undefined : issuer });
  }

  /** Read fresh each time, so that a removed user or provider stops working at once. */
  async recall(
    record: { userId: string; lastingId?: string },
    upstream: Vouched | undefined,
    present: Present,
  ): Promise<User | undefined> {
    const owner = this.ownerOf(record.userId);
    if ('stillVouchesFor' in owner.source)
      return upstream && (await owner.source.stillVouchesFor(upstream, present))
        ? this.vouchedBy(owner, upstream, record.userId)
        : undefined;
    const user = upstream ? undefined : await this.find(record.userId);
    return user && isAbout(record, user) ? user : undefined;
  }

  /** An upstream provider’s users cannot be looked up. */
  find(id: string): Promise<User | undefined> {
    return this.appSession?.find(id) ?? this.lookUp(id, (source, own) => source.find(own));
  }

  findEvenIfBlocked(id: string): Promise<User | undefined> {
    return this.lookUp(id, (source, own) => source.findEvenIfBlocked?.(own) ?? source.find(own));
  }

  findBy(attribute: string, value: string): Promise<User | undefined> {
    return this.lookUp(value, (source, own) => source.findBy(attribute, own));
  }

  /** `id`: the source’s own. No other source is asked, since its lasting IDs are its own affair. */
  async findAgain(person: { source: string; id: string; lastingId: string }): Promise<User | undefined> {
    const listed = this.withPasswords.find(({ key }) => key === person.source);
    const user = await listed?.source.findAgain(person);
    return listed && user && this.adopt(listed, user);
  }

  private async lookUp(
    text: string,
    ask: (source: PasswordSource, own: string) => Promise<User | undefined>,
  ): Promise<User | undefined> {
    const owner = this.ownerOf(text);
    if (!takesPasswords(owner)) return undefined;
    const user = await ask(owner.source, owner === this.main ? text : text.slice(text.indexOf('!') + 1));
    return user && this.adopt(owner, user);
  }

  private qualifierOf(listed: Listed): string | undefined {
    const { key, source } = listed;
    if (source.kind === 'oidc') return source.options.issuer;
    return source.kind === 'broker' || listed === this.main ? undefined : key;
  }

  private requireOwn(listed: Listed, user: User): User {
    const owner = this.ownerOf(user.id);
    if (owner === listed) return user;
    throw new SignetError(
      'USER_ID_CLASH',
      `"${listed.key}" gave a user ID that belongs to the source "${owner.key}".`,
      { received: user.id },
    );
  }
}

/** The ID that the user’s own source knows. */
export const ownIdOf = ({ id, qualifier }: User): string =>
  qualifier === undefined ? id : id.slice(id.indexOf('!') + 1);
