import { resolve } from 'node:path';
import { LiveConfig } from './config/runtime/live-config.js';
import { configSourceOf } from './config/runtime/origin.js';
import type { HostKind } from './http/hook-types.js';
import { ConfigError } from './library/errors.js';
import type { Report } from './library/inspect/report.js';
import { Instance } from './library/instance.js';
import type { InspectOptions, Signet, SignetOptions } from './library/types.js';
import { withLevel } from './util/log/logger.js';

export { ConfigError } from './library/errors.js';
export type {
  Config,
  ConfigObject,
  EndedSessions,
  Guard,
  InspectOptions,
  LogoutOptions,
  Middleware,
  RequestOptions,
  Router,
  Signet,
  SignetOptions,
  Tenants,
} from './library/types.js';
export type { Tenant, TenantCheck, TenantIdp, TenantOptions } from './library/tenants/types.js';
export type { HostKind, LoginEvent, LoginVerdict, LogoutEvent, RefusalEvent } from './http/hook-types.js';
export type { Check } from './util/checks.js';
export type { Finding } from './config/reading/findings.js';
export { type ErrorCode, type Problem, SignetError } from './util/errors.js';
export type { Report } from './library/inspect/report.js';
export type { Logger } from './util/log/logger.js';
export type { Connection } from './saml/federation-metadata/connection-type.js';
export type { SessionView as Identity } from './sp/session-view.js';
export type { AppLogin, AppUser, PasswordUsers, SessionUsers } from './authn/sources/app/types.js';

/**
 * Loads a configuration and opens the configured store, or rejects with a `ConfigError` if the configuration has
 * errors. Signet does not listen on any port here, so mount the returned `router` in your application.
 *
 * @example
 * const { router, requireLogin } = await createSignet({ config: './config', logger: console });
 * app.use(router);
 * app.use('/private', requireLogin('sp'));
 */
export async function createSignet<Host extends HostKind = 'express'>(options: SignetOptions<Host>): Promise<Signet> {
  // `Host` selects only the types of the objects that Signet passes from the framework to the application.
  const hooks = options as unknown as SignetOptions;
  const { environment = process.env, users: appUsers = {} } = hooks;
  const directory = resolve(options.directory ?? '.');
  const clock = (): number => Date.now();
  const { config, findings } = await LiveConfig.load(
    { ...configSourceOf(options.config, directory), environment, appUsers },
    clock,
  );
  if (!config) throw new ConfigError(findings.problems, findings.warnings);
  const tenants = options.tenants && { options: options.tenants, directory };
  return (await Instance.open(config, { log: withLevel(options.logger), clock, hooks, tenants })).publicApi(directory);
}

/**
 * Explains a SAML message, a HAR file, metadata, a keystore or a certificate chain, as `signet inspect` does.
 *
 * @example
 * const report = await inspect(await readFile('response.xml'));
 * console.log(report.kind, report.checks);
 */
export async function inspect(input: string | Uint8Array, options: InspectOptions = {}): Promise<Report> {
  return (await import('./library/inspect.js')).inspectValue(input, options);
}
