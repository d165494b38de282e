import { lowerAscii } from '../../../federation/rules/strings.js';
import {
  type AuthnContext,
  MULTI_FACTOR,
  multiFactorContext,
  PASSWORD_PROTECTED_TRANSPORT,
  UNSPECIFIED_CONTEXT,
} from '../../../saml/parts/authn-context.js';
import { collectAttributes } from '../../../util/attributes.js';
import { SignetError } from '../../../util/errors.js';
import type { Authentication, UpstreamLogin } from '../../session.js';
import type { Claims } from './provider.js';
import type { OidcOptions, OidcSource } from './source.js';
import { GOOGLE_ISSUER } from './vendors.js';

/** OpenID Connect Core 2 allows 255 ASCII characters. */
const SUBJECT = /^[ -~]{1,255}$/;

const valuesIn = (claim: unknown): string[] =>
  [claim]
    .flat()
    .flatMap((value) =>
      typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean' ? String(value) : [],
    );

/** Returns the address only if the same claim set says that it is verified. Entra ID uses xms_edov for that. */
function verifiedAddress(claimSets: readonly Claims[]): string | undefined {
  const isTrue = (value: unknown): boolean => value === true || value === 'true';
  const found = claimSets.find(
    ({ email, email_verified: verified, xms_edov: owned }) => typeof email === 'string' && isTrue(verified ?? owned),
  );
  return found?.email as string | undefined;
}

/**
 * Google also verifies the address of a private account, which its owner keeps after leaving the organisation, and
 * another organisation's account can have such an address too. The `hd` claim names the domain that manages the
 * account.
 */
function isManagedInDomains({ issuer, domains }: OidcOptions, { hd }: Claims, address = ''): boolean {
  if (issuer !== GOOGLE_ISSUER || !domains) return true;
  return typeof hd === 'string' ? domains.includes(lowerAscii(hd)) : address.endsWith('@gmail.com');
}

/**
 * A distributed claim (OpenID Connect Core 5.6.2) is unknown rather than empty, so it fails the login. Entra ID uses
 * one for a long list of groups.
 */
function requireInline(claim: string, claimSets: readonly Claims[]): void {
  if (claimSets.some((set) => Object.hasOwn(set, claim))) return;
  // Entra ID can send groups in the roles claim, but still reports the overage under the name "groups".
  const names = claim === 'roles' ? [claim, 'groups'] : [claim];
  const isElsewhere = ({ _claim_names: elsewhere, hasgroups }: Claims): boolean =>
    (typeof elsewhere === 'object' && elsewhere !== null && names.some((name) => Object.hasOwn(elsewhere, name))) ||
    (names.includes('groups') && Boolean(hasgroups));
  if (!claimSets.some(isElsewhere)) return;
  const detail = `The provider sent a reference in place of the claim "${claim}", and Signet does not follow it.`;
  throw claim === 'groups' || claim === 'roles'
    ? new SignetError('GROUP_OVERAGE', detail)
    : new SignetError('OIDC_RESPONSE_INVALID', detail, {
        fix: 'Have it send the claim itself, or remove it from attributes.',
      });
}

/** The context is only what the token shows, or what the admin has configured for every login at this provider. */
function contextOf({ acr, amr }: Claims, configuredClass: string): AuthnContext {
  const methods = valuesIn(amr);
  const password = methods.includes('pwd') ? [PASSWORD_PROTECTED_TRANSPORT] : [];
  const classes = [...(configuredClass === UNSPECIFIED_CONTEXT ? [] : [configuredClass]), ...password];
  const isMulti =
    methods.includes('mfa') || [...valuesIn(acr), configuredClass].some((name) => MULTI_FACTOR.includes(name));
  return isMulti
    ? multiFactorContext(...classes)
    : { contextClass: classes[0] ?? UNSPECIFIED_CONTEXT, alsoEarned: classes.slice(1) };
}

export function authenticationFromClaims(
  source: OidcSource,
  token: Claims,
  userInfo: Claims | undefined,
  now: number,
): Authentication & { upstream: UpstreamLogin } {
  const { issuer, attributes: mapping, domains, contextClass } = source.options;
  const { sub: localId, auth_time: seconds } = token;
  if (typeof localId !== 'string' || !SUBJECT.test(localId))
    throw new SignetError('USER_ID_MISSING', 'The ID token’s sub is not 1 to 255 printable ASCII characters.');
  const claimSets = userInfo ? [token, userInfo] : [token];
  const address = verifiedAddress(claimSets);
  if (!source.allowsAddress(isManagedInDomains(source.options, token, address) ? address : undefined))
    throw new SignetError('SCOPE_MISMATCH', `${issuer} did not verify an address in the source’s domains.`, {
      expected: domains?.join(' or '),
      received: `${address ?? 'none that is verified'}${typeof token.hd === 'string' ? `, managed by ${token.hd}` : ''}`,
      fix: 'Log in with another account, or add the domain to the OidcUserSource.',
    });
  for (const claim of Object.values(mapping)) requireInline(claim, claimSets);
  const claimed = (claim: string): unknown =>
    claim === 'email' ? address : claimSets.find((set) => Object.hasOwn(set, claim))?.[claim];
  const mapped = Object.entries(mapping).map(([name, claim]) => [name, valuesIn(claimed(claim))] as const);
  const attributes = collectAttributes(mapped.filter(([, values]) => values.length > 0));
  return {
    instant: typeof seconds === 'number' ? Math.min(seconds * 1000, now) : now,
    ...contextOf(token, contextClass),
    upstream: {
      protocol: 'oidc',
      issuer,
      localId,
      address: domains && address,
      attributes,
      isTransient: false,
      isOneOfSeveral: false,
    },
  };
}
