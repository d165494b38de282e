import type { z } from 'zod';
import type { ErrorCode } from '../../util/error-codes.js';
import type { Particulars } from '../../util/errors.js';
import type { Limits } from '../../util/limits.js';
import type { FileOrContent, Reference, Secret } from '../../util/schema.js';
import type { AuthnEndpoint } from '../endpoint.js';
import type { LoginMethod } from '../login-method.js';
import type { AppUsersByKey } from './app/types.js';
import type { FileUser } from './file/source.js';
import type { ConfiguredSource, UserSource } from './source.js';

/** The path of a property within the source's configuration object, such as `['groups', 'searchFilter']`. */
type PropertyPath = readonly string[];

/**
 * What a user source may use while it is loaded. The configuration layer implements it. A method that fails reports the
 * error at the given property and returns undefined, so that all errors in a configuration are found in one run.
 */
export interface SourceLoader {
  readonly limits: Limits;
  /** The functions that an embedding application gave to `createSignet`. It is undefined in the `signet` command. */
  readonly appUsers?: AppUsersByKey;
  error(path: PropertyPath, code: ErrorCode, detail: string, details?: Particulars): undefined;
  warn(path: PropertyPath, code: ErrorCode, detail: string, details?: Particulars): undefined;
  /** Runs `step`. If that throws a SignetError, the error is reported at `path`, and the result is undefined. */
  attempt<T>(path: PropertyPath, step: () => T): Promise<T | undefined>;
  secret(path: PropertyPath, secret: Secret | undefined): Promise<string | undefined>;
  /** Reads a file of certificates as one PEM text. */
  pemBundle(path: PropertyPath, file: FileOrContent | undefined): Promise<string | undefined>;
  /**
   * Reads and validates a users file. The result's `path` is the file's location, which is absent if the content was
   * given inline.
   */
  usersFile(
    path: PropertyPath,
    file: FileOrContent,
  ): Promise<{ users: readonly FileUser[]; path?: string } | undefined>;
  /** Resolves a reference to an SP endpoint, and returns that endpoint's ID. */
  spEndpointId(path: PropertyPath, reference: Reference): string | undefined;
}

/** One type of user source. Each folder here exports one from its `type.ts`, and `table.ts` lists them all. */
export interface UserSourceType<Schema extends z.ZodType = z.ZodType, Source extends UserSource = UserSource> {
  /** The schema of the source's configuration object. */
  readonly schema: Schema;
  load(
    settings: z.output<Schema> & { key: string },
    loader: SourceLoader,
  ): Source | undefined | Promise<Source | undefined>;
  /** Returns the source's own way of logging in. A source whose users enter a password at Signet needs none. */
  loginMethod?(idp: AuthnEndpoint, configured: ConfiguredSource<Source>): LoginMethod | undefined;
}
