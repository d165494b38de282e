import { lowerAscii } from '../../../federation/rules/strings.js';
import { valuesOf } from '../../../util/attributes.js';
import { SignetError, signetErrorOrRethrow } from '../../../util/errors.js';
import { groupBy } from '../../../util/group-by.js';
import type { BeforeAttempt, PasswordSource, User } from '../source.js';
import { Decoys } from './decoys.js';
import type { PasswordHash } from './hash-formats.js';
import { matchesScrypt } from './password-hash.js';

export interface FileUser extends User {
  readonly immutableId: string;
  /**
   * True if the user's entry in the file has an `id`, which becomes `immutableId`. (`User.id` is the entry's `name`.)
   * Otherwise the immutable ID is derived from the name and the password hash.
   */
  readonly hasOwnId: boolean;
  /** Absent if the entry has an imported hash that cannot be used. No password is then accepted. */
  readonly passwordHash?: PasswordHash;
}

export class FileUserSource implements PasswordSource {
  readonly kind = 'file';
  readonly hashesLocally = true;
  private readonly users: ReadonlyMap<string, FileUser>;
  /** The users by mail address, in lower case. */
  private readonly byAddress: ReadonlyMap<string, FileUser[]>;
  private readonly decoys: Decoys;

  /** `origin` is the path of the users file, or undefined if the users do not come from a file. */
  constructor(
    readonly all: readonly FileUser[],
    readonly origin?: string,
  ) {
    this.users = new Map(all.map((user) => [user.id.normalize(), user]));
    this.byAddress = groupBy(all, ({ attributes }) => valuesOf(attributes, 'mail').map(lowerAscii));
    this.decoys = new Decoys(all.flatMap(({ passwordHash }) => passwordHash ?? []));
  }

  /** The password is hashed even for an unknown name, so that the response time does not reveal who has an account. */
  async authenticate(name: string, password: string, beforeAttempt: BeforeAttempt): Promise<User | undefined> {
    const user = this.findByNameOrMail(name);
    // `beforeAttempt` counts the attempt, and throws if there have been too many wrong passwords.
    const throttleError = await beforeAttempt(user ?? name).then(() => undefined, signetErrorOrRethrow);
    const matches = await this.matches(password, throttleError ? undefined : user?.passwordHash);
    // A throttled attempt is reported as a wrong password. A user's name and mail address share one counter, so an
    // attacker who exhausts it with the name and then sees a throttling error for the address would learn that both
    // belong to one account.
    if (throttleError)
      throw throttleError.code === 'LOGIN_THROTTLED' ? throttleError.disguisedAs('CREDENTIALS_INVALID') : throttleError;
    if (user && !user.passwordHash)
      throw new SignetError('CONFIG_INVALID_VALUE', 'This user’s passwordHash cannot be used.', {
        fix: 'Run signet check, which says why.',
      }).disguisedAs('CREDENTIALS_INVALID');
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

  /** Checks a password off the event loop. A refusal takes the same work for every hash, and without a hash. */
  private async matches(password: string, hash = this.decoys.standIn): Promise<boolean> {
    const decoys = this.decoys.after(hash);
    // A file whose hashes are all scrypt of one cost needs no thread of its own.
    if (hash.scheme === 'scrypt' && decoys.length === 0) return matchesScrypt(password, hash);
    return (await import('./hash-workers.js')).matchesInWorker({ password, hash, decoys });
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
