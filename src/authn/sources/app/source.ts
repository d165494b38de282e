import type { IncomingMessage } from 'node:http';
import { z } from 'zod';
import { collectAttributes } from '../../../util/attributes.js';
import { messageOf, SignetError } from '../../../util/errors.js';
import { withTimeout } from '../../../util/timeout.js';
import { digestOf } from '../../../util/tokens.js';
import type { BeforeAttempt, PasswordSource, SessionSource, SessionUser, User } from '../source.js';
import type { AppUser, PasswordUsers, SessionUsers, UserAnswer } from './types.js';

const nonEmptyString = z.string().min(1);
const instant = z.union([z.date(), z.iso.datetime({ offset: true }).transform((time) => new Date(time))]);
const appUserSchema = z.object({
  id: nonEmptyString,
  // `lastingId` is the public API's name for an immutable ID, which survives a rename and is never reused.
  lastingId: nonEmptyString.optional(),
  attributes: z.record(z.string(), z.union([z.string(), z.array(z.string())]).nullish()).default({}),
  passwordChangedAt: instant.nullish(),
  authenticatedAt: instant.optional(),
  contextClass: nonEmptyString.optional(),
});

/** The application's user, with what the application reported about the login. */
type AppLoginUser = User & { readonly authenticatedAt?: Date; readonly contextClass?: string };

/**
 * Calls the functions of the application that embeds Signet, and validates what they return. `key` is the source's
 * configuration key.
 */
abstract class AppSource {
  constructor(
    private readonly key: string,
    private readonly timeoutSeconds: number,
  ) {}

  /** An application provides no function to find a user by attribute, so nobody is found. */
  findBy(): Promise<User | undefined> {
    return Promise.resolve(undefined);
  }

  protected async callApplication(
    functionName: string,
    call: () => UserAnswer<AppUser>,
  ): Promise<AppLoginUser | undefined> {
    try {
      const answer = await withTimeout(this.timeoutSeconds, call);
      if (!answer) return undefined;
      const { data, error } = appUserSchema.safeParse(answer);
      if (!data) throw new Error(`it gave no user: ${error.issues[0]?.path.join('.')}: ${error.issues[0]?.message}`);
      const attributeEntries = Object.entries(data.attributes).flatMap(([attribute, values]) =>
        values ? [[attribute, [values].flat()] as const] : [],
      );
      // The immutable ID includes the source's key, so that two sources that both number their users from 1 never
      // produce the same immutable ID.
      return {
        ...data,
        immutableId: digestOf('app', this.key, data.lastingId ?? data.id),
        passwordChangedAt: data.passwordChangedAt?.getTime(),
        attributes: collectAttributes(attributeEntries),
      };
    } catch (thrown) {
      throw new SignetError('USER_SOURCE_UNAVAILABLE', `users.${this.key}.${functionName}: ${messageOf(thrown)}.`, {
        fix: 'Fix that function of the application.',
      });
    }
  }

  /** The ID must match exactly, because a lenient lookup, such as a case-insensitive one, could return another user. */
  protected async findExactly(id: string, call: () => UserAnswer<AppUser>): Promise<User | undefined> {
    const user = await this.callApplication('find', call);
    return user?.id === id ? user : undefined;
  }
}

export class AppPasswordSource extends AppSource implements PasswordSource {
  readonly kind = 'app';

  constructor(
    key: string,
    timeoutSeconds: number,
    private readonly users: PasswordUsers,
  ) {
    super(key, timeoutSeconds);
  }

  async authenticate(name: string, password: string, beforeAttempt: BeforeAttempt): Promise<User | undefined> {
    if (name === '' || password === '') return undefined;
    // `beforeAttempt` throttles wrong passwords. It is given the name rather than the account, because the application
    // identifies the account only if the password is correct.
    await beforeAttempt(name);
    return this.callApplication('authenticate', () => this.users.authenticate(name, password));
  }

  find(id: string): Promise<User | undefined> {
    return this.findExactly(id, () => this.users.find(id));
  }

  async findByImmutableId({ id, immutableId }: { id: string; immutableId: string }): Promise<User | undefined> {
    const user = await this.find(id);
    return user?.immutableId === immutableId ? user : undefined;
  }
}

export class AppSessionSource extends AppSource implements SessionSource {
  constructor(
    key: string,
    timeoutSeconds: number,
    private readonly users: SessionUsers,
    readonly loginUrl: string,
    private readonly contextClass: string,
  ) {
    super(key, timeoutSeconds);
  }

  async current(request: IncomingMessage | undefined): Promise<SessionUser | undefined> {
    const user = request && (await this.callApplication('current', () => this.users.current(request)));
    return user && { ...user, contextClass: user.contextClass ?? this.contextClass };
  }

  find(id: string): Promise<User | undefined> {
    return this.findExactly(id, () => this.users.find?.(id));
  }
}
