import { resolve } from 'node:path';
import { ConfigError } from './api/errors.js';
import type { InspectOptions, Signet, SignetOptions } from './api/types.js';
import { Instance } from './http/instance.js';
import type { Report } from './inspect/report.js';
import { LiveConfig } from './runtime/live-config.js';
import { originOf } from './runtime/origin.js';
import { withLevel } from './runtime/reporting/logger.js';

export { ConfigError } from './api/errors.js';
export type {
  Config,
  ConfigObject,
  InspectOptions,
  LoginEvent,
  LoginVerdict,
  LogoutEvent,
  Middleware,
  RefusalEvent,
  Signet,
  SignetOptions,
} from './api/types.js';
export type { Check } from './base/checks.js';
export type { Finding } from './config/reading/findings.js';
export { type ErrorCode, type Problem, SignetError } from './errors.js';
export type { Report } from './inspect/report.js';
export type { Logger } from './runtime/reporting/logger.js';
export type { Connection } from './saml/own/connection-facts.js';
export type { SessionView as Identity } from './sp/session-view.js';
export type { AppLogin, AppUser, PasswordUsers, SessionUsers } from './users/app-users.js';

/** Loads a configuration and opens its store. It listens on nothing: mount its `router`. It rejects with a `ConfigError`. */
export async function createSignet(options: SignetOptions): Promise<Signet> {
  const { environment = process.env, users: appUsers = {} } = options;
  const directory = resolve(options.directory ?? '.');
  const clock = (): number => Date.now();
  const { config, findings } = await LiveConfig.load(
    { ...originOf(options.config, directory), environment, appUsers },
    clock,
  );
  if (!config) throw new ConfigError(findings.problems, findings.warnings);
  return (await Instance.open(config, { log: withLevel(options.logger), clock, hooks: options })).publicApi(directory);
}

/** Explains a SAML message, a HAR file, metadata, a keystore or a certificate chain, as `signet inspect` does. */
export async function inspect(input: string | Uint8Array, options: InspectOptions = {}): Promise<Report> {
  return (await import('./api/inspect.js')).inspectValue(input, options);
}
