import { lowerAscii } from '../../../federation/rules/strings.js';
import { valuesOf } from '../../../util/attributes.js';
import { signetErrorOrRethrow } from '../../../util/errors.js';
import { groupBy } from '../../../util/group-by.js';
import type { BeforeAttempt, PasswordSource, User } from '../source.js';
import { decoyHash, type PasswordHash, passwordMatches } from './password-hash.js';

export interface FileUser extends User {
  readonly immutableId: string;
  /**
   * True if the user's entry in the file has an `id`, which becomes `immutableId`. (`User.id` is the entry's `name`.)
   * Otherwise the immutable ID is derived from the name and the password hash.
   */
  readonly hasOwnId: boolean;
  readonly passwordHash: PasswordHash;
}

export class FileUserSource implements PasswordSource {
  readonly kind = 'file';
  readonly hashesLocally = true;
  private readonly users: ReadonlyMap<string, FileUser>;
  /** The users by mail address, in lower case. */
  private readonly byAddress: ReadonlyMap<string, FileUser[]>;
  /** A hash that no password matches. It is checked when there is no real hash to check, to take the same time. */
  private readonly decoy: PasswordHash;

  /** `origin` is the path of the users file, or undefined if the users do not come from a file. */
  constructor(
    readonly all: readonly FileUser[],
    readonly origin?: string,
  ) {
    this.users = new Map(all.map((user) => [user.id.normalize(), user]));
    this.byAddress = groupBy(all, ({ attributes }) => valuesOf(attributes, 'mail').map(lowerAscii));
    this.decoy = decoyHash(all[0]?.passwordHash);
  }

  /** The password is hashed even for an unknown name, so that the response time does not reveal who has an account. */
  async authenticate(name: string, password: string, beforeAttempt: BeforeAttempt): Promise<User | undefined> {
    const user = this.findByNameOrMail(name);
    // `beforeAttempt` counts the attempt, and throws if there have been too many wrong passwords.
    const throttleError = await beforeAttempt(user ?? name).then(() => undefined, signetErrorOrRethrow);
    const matches = await passwordMatches(password, (throttleError ? undefined : user?.passwordHash) ?? this.decoy);
    // A throttled attempt is reported as a wrong password. A user's name and mail address share one counter, so an
    // attacker who exhausts it with the name and then sees a throttling error for the address would learn that both
    // belong to one account.
    if (throttleError)
      throw throttleError.code === 'LOGIN_THROTTLED' ? throttleError.disguisedAs('CREDENTIALS_INVALID') : throttleError;
    return matches ? user : undefined;
  }

  find(id: string): Promise<User | undefined> {
    return Promise.resolve(this.users.get(id.normalize()));
  }

  findBy(attribute: string, value: string): Promise<User | undefined> {
    const [user, secondMatch] = this.all.filter(({ attributes }) => valuesOf(attributes, attribute).includes(value));
    return Promise.resolve(secondMatch ? undefined : user);
  }

  findByImmutableId({ immutableId }: { immutableId: string }): Promise<User | undefined> {
    return Promise.resolve(this.all.find((user) => user.immutableId === immutableId));
  }

  hasName(name: string): boolean {
    return this.findByNameOrMail(name) !== undefined;
  }

  /**
   * A mail address is accepted too, because an SP's login hint puts one into the form. If several users have the same
   * address, it matches none of them.
   */
  private findByNameOrMail(name: string): FileUser | undefined {
    const [userWithAddress, secondMatch] = (name.includes('@') && this.byAddress.get(lowerAscii(name))) || [];
    return this.users.get(name.normalize()) ?? (secondMatch ? undefined : userWithAddress);
  }
}
