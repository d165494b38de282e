import { SignetError } from '../../util/errors.js';
import { qualify } from '../../util/qualified-ids.js';
import { isSamePerson } from '../../util/same-person.js';
import {
  type ConfiguredSource,
  isPasswordSource,
  isSessionSource,
  isUpstreamSource,
  type PasswordSource,
  type SessionSource,
  type UpstreamCheckContext,
  type UpstreamIdentity,
  type UpstreamSource,
  type User,
} from './source.js';

const takesPasswords = (configured: ConfiguredSource): configured is ConfiguredSource<PasswordSource> =>
  isPasswordSource(configured.source);

const upstreamOf = ({ source }: ConfiguredSource): UpstreamSource | undefined =>
  isUpstreamSource(source) ? source : undefined;

/**
 * An IdP's users, from all of its sources. Each user ID belongs to exactly one source, so that users never collide. To
 * achieve that, an ID is qualified: it has the form `QUALIFIER!ID`. The qualifier is the issuer for a user of an
 * upstream provider, and otherwise the source's configuration key. One source is the main source. Unless it is an
 * upstream provider, its users' IDs have no qualifier.
 */
export class UserDirectory {
  readonly passwordSources: readonly ConfiguredSource<PasswordSource>[];
  /** True if some users log in at another identity provider. */
  readonly isProxy: boolean;
  /** Set if the embedding application's own session says who is logged in. It is then the only source. */
  readonly appSession?: SessionSource;
  private readonly prefixes: readonly (readonly [prefix: string, ConfiguredSource])[];
  /**
   * The source whose users log in at upstream SAML IdPs, through one of this server's SP endpoints (its `spId`). It has
   * no fixed prefix, because each user ID starts with the entity ID of that user's IdP.
   */
  private readonly broker?: ConfiguredSource;

  constructor(
    readonly sources: readonly ConfiguredSource[],
    private readonly main: ConfiguredSource,
  ) {
    this.passwordSources = sources.filter(takesPasswords);
    this.isProxy = sources.some(upstreamOf);
    this.appSession = isSessionSource(main.source) ? main.source : undefined;
    this.broker = sources.find((configured) => upstreamOf(configured)?.spId !== undefined);
    this.prefixes = sources.flatMap((configured) => {
      const qualifier = this.qualifierOf(configured);
      return qualifier === undefined ? [] : [[qualify(qualifier, ''), configured] as const];
    });
  }

  get takesOnlyPasswords(): boolean {
    return this.passwordSources.length === this.sources.length;
  }

  /**
   * Returns the source that a user ID belongs to, judging by the ID's prefix. An ID with an unknown prefix belongs to
   * the broker source if there is one, and otherwise to the main source.
   */
  sourceOf(id: string): ConfiguredSource {
    if (!id.includes('!')) return this.main;
    return this.prefixes.find(([prefix]) => id.startsWith(prefix))?.[1] ?? this.broker ?? this.main;
  }

  /**
   * True if the admin allows this user's verified mail address as an unqualified NameID, although the user is not from
   * the main source.
   */
  allowsPlainAddress({ id }: User): boolean {
    return upstreamOf(this.sourceOf(id))?.plainNameIds ?? false;
  }

  isUpstream(id: string): boolean {
    return isUpstreamSource(this.sourceOf(id).source);
  }

  /** Returns the source whose users log in through this SP endpoint, if the IdP has one. */
  brokerThrough(spId: string): ConfiguredSource | undefined {
    return this.broker && upstreamOf(this.broker)?.spId === spId ? this.broker : undefined;
  }

  /** Returns a password source's user under the ID that this IdP uses for them. */
  qualifyUser(configured: ConfiguredSource<PasswordSource>, user: User): User {
    const qualifier = this.qualifierOf(configured);
    return qualifier === undefined
      ? this.requireOwnedBy(configured, user)
      : { ...user, id: qualify(qualifier, user.id), qualifier };
  }

  /**
   * Returns the user of an upstream login. The ID is always qualified, so that adding a provider does not rename
   * anyone.
   */
  upstreamUser(
    configured: ConfiguredSource,
    { issuer, localId = '', attributes }: UpstreamIdentity,
    id = qualify(issuer, localId),
  ): User {
    return this.requireOwnedBy(configured, {
      id,
      attributes,
      // `qualifier` prefixes the NameIDs that are made from attributes. The main source's NameIDs have no prefix.
      qualifier: configured === this.main ? undefined : issuer,
    });
  }

  /** Reads a session's user from the source again, so that a removed user or provider stops working at once. */
  async reloadUser(
    record: { userId: string; immutableId?: string },
    upstream: UpstreamIdentity | undefined,
    context: UpstreamCheckContext,
  ): Promise<User | undefined> {
    const owningSource = this.sourceOf(record.userId);
    if (isUpstreamSource(owningSource.source))
      return upstream && (await owningSource.source.isLoginStillValid(upstream, context))
        ? this.upstreamUser(owningSource, upstream, record.userId)
        : undefined;
    // A session from an upstream login must not pass for a local user, even if its ID now maps to a local source.
    const user = upstream ? undefined : await this.find(record.userId);
    // The immutable IDs are compared, because the user name may since have been given to someone else.
    return user && isSamePerson(record, user) ? user : undefined;
  }

  /** Finds a user by ID. The users of an upstream provider cannot be looked up. */
  find(id: string): Promise<User | undefined> {
    return this.appSession?.find(id) ?? this.lookUp(id, (source, localId) => source.find(localId));
  }

  findEvenIfBlocked(id: string): Promise<User | undefined> {
    return this.lookUp(id, (source, localId) => source.findEvenIfBlocked?.(localId) ?? source.find(localId));
  }

  findBy(attribute: string, value: string): Promise<User | undefined> {
    return this.lookUp(value, (source, localId) => source.findBy(attribute, localId));
  }

  /**
   * Finds a person who may have been renamed. `id` is unqualified. Only the named source is asked, because immutable
   * IDs are unique only within a source.
   */
  async findByImmutableId(person: { source: string; id: string; immutableId: string }): Promise<User | undefined> {
    const configured = this.passwordSources.find(({ key }) => key === person.source);
    const user = await configured?.source.findByImmutableId(person);
    return configured && user && this.qualifyUser(configured, user);
  }

  /** Runs `find` on the password source that an ID or attribute value belongs to, without the source's prefix. */
  private async lookUp(
    idOrValue: string,
    find: (source: PasswordSource, localId: string) => Promise<User | undefined>,
  ): Promise<User | undefined> {
    const owningSource = this.sourceOf(idOrValue);
    if (!takesPasswords(owningSource)) return undefined;
    const user = await find(
      owningSource.source,
      owningSource === this.main ? idOrValue : idOrValue.slice(idOrValue.indexOf('!') + 1),
    );
    return user && this.qualifyUser(owningSource, user);
  }

  /**
   * Returns what precedes the "!" in a source's user IDs. It is undefined for a local main source, which has no prefix,
   * and for the broker source, where the prefix depends on the upstream IdP.
   */
  private qualifierOf(configured: ConfiguredSource): string | undefined {
    const upstream = upstreamOf(configured);
    if (upstream) return upstream.issuer;
    return configured === this.main ? undefined : configured.key;
  }

  /** Returns the user, or throws if the ID would be taken for that of another source's user. */
  private requireOwnedBy(configured: ConfiguredSource, user: User): User {
    const owningSource = this.sourceOf(user.id);
    if (owningSource === configured) return user;
    throw new SignetError(
      'USER_ID_CLASH',
      `"${configured.key}" gave a user ID that belongs to the source "${owningSource.key}".`,
      { received: user.id },
    );
  }
}

/** Returns the ID that the user has in their own source. */
export const unqualifiedIdOf = ({ id, qualifier }: User): string =>
  qualifier === undefined ? id : id.slice(id.indexOf('!') + 1);
