import { lowerAscii } from '../../../federation/rules/strings.js';
import {
  type AuthnContext,
  isMultiFactorClass,
  multiFactorContext,
  PASSWORD_PROTECTED_TRANSPORT,
  PHISHING_RESISTANT,
  UNSPECIFIED_CONTEXT,
  withPhishingResistance,
} from '../../../saml/parts/authn-context.js';
import { collectAttributes } from '../../../util/attributes.js';
import { SignetError } from '../../../util/errors.js';
import type { Authentication, UpstreamLogin } from '../../session.js';
import type { Claims } from './provider.js';
import type { OidcOptions, OidcSource } from './source.js';
import { GOOGLE_ISSUER } from './vendors.js';

/** OpenID Connect Core 2 limits the `sub` claim to 255 ASCII characters. */
const VALID_SUBJECT = /^[ -~]{1,255}$/;

const valuesIn = (claim: unknown): string[] =>
  [claim]
    .flat()
    .flatMap((value) =>
      typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean' ? String(value) : [],
    );

/**
 * Returns the `email` claim, but only if the same claim set (the ID token or UserInfo) says that it is verified. Entra
 * ID says so in `xms_edov` instead of `email_verified`.
 */
function verifiedAddress(claimSets: readonly Claims[]): string | undefined {
  const isTrue = (value: unknown): boolean => value === true || value === 'true';
  const verifiedSet = claimSets.find(
    ({ email, email_verified: verified, xms_edov: domainOwnerVerified }) =>
      typeof email === 'string' && isTrue(verified ?? domainOwnerVerified),
  );
  return verifiedSet?.email as string | undefined;
}

/**
 * Checks that a Google account's managing domain (the `hd` claim) is in `domains`, because an account outside the
 * organisation can have a verified work address too. A private account has no `hd`, and needs a gmail.com address.
 */
function isManagedInDomains({ issuer, domains }: OidcOptions, { hd }: Claims, address = ''): boolean {
  if (issuer !== GOOGLE_ISSUER || !domains) return true;
  return typeof hd === 'string' ? domains.includes(lowerAscii(hd)) : address.endsWith('@gmail.com');
}

/**
 * Throws if the provider has sent a reference in place of the claim (a distributed claim, OpenID Connect Core 5.6.2),
 * as Entra ID does for a long list of groups. The claim's value is then unknown, and must not be treated as empty.
 */
function rejectDistributedClaim(claim: string, claimSets: readonly Claims[]): void {
  if (claimSets.some((set) => Object.hasOwn(set, claim))) return;
  // Entra ID can send groups in the roles claim, but if there are too many, the reference is still named "groups".
  const names = claim === 'roles' ? [claim, 'groups'] : [claim];
  const isDistributed = ({ _claim_names: distributedClaims, hasgroups }: Claims): boolean =>
    (typeof distributedClaims === 'object' &&
      distributedClaims !== null &&
      names.some((name) => Object.hasOwn(distributedClaims, name))) ||
    (names.includes('groups') && Boolean(hasgroups));
  if (!claimSets.some(isDistributed)) return;
  const detail = `The provider sent a reference in place of the claim "${claim}", and Signet does not follow it.`;
  throw claim === 'groups' || claim === 'roles'
    ? new SignetError('GROUP_OVERAGE', detail)
    : new SignetError('OIDC_RESPONSE_INVALID', detail, {
        fix: 'Have the provider send the claim itself, or remove the claim from attributes.',
      });
}

/**
 * Returns the AuthnContext of a login. It has only the classes that the token's `acr` and `amr` show, and the class
 * that the admin has configured for every login at this provider. `alsoEarned` lists the classes that the login
 * satisfies besides `contextClass`.
 */
function contextOf({ acr, amr }: Claims, configuredClass: string): AuthnContext {
  const methods = valuesIn(amr);
  const passwordClasses = methods.includes('pwd') ? [PASSWORD_PROTECTED_TRANSPORT] : [];
  const classes = [...(configuredClass === UNSPECIFIED_CONTEXT ? [] : [configuredClass]), ...passwordClasses];
  const statedClasses = [...valuesIn(acr), configuredClass];
  return methods.includes('mfa') || statedClasses.some(isMultiFactorClass)
    ? withPhishingResistance(multiFactorContext(...classes), statedClasses.includes(PHISHING_RESISTANT))
    : { contextClass: classes[0] ?? UNSPECIFIED_CONTEXT, alsoEarned: classes.slice(1) };
}

export function authenticationFromClaims(
  source: OidcSource,
  token: Claims,
  userInfo: Claims | undefined,
  now: number,
): Authentication & { upstream: UpstreamLogin } {
  const { issuer, attributes: mapping, domains, contextClass } = source.options;
  const { sub: localId, auth_time: authTimeSeconds } = token;
  if (typeof localId !== 'string' || !VALID_SUBJECT.test(localId))
    throw new SignetError('USER_ID_MISSING', 'The ID token’s sub is not 1 to 255 printable ASCII characters.');
  const claimSets = userInfo ? [token, userInfo] : [token];
  const address = verifiedAddress(claimSets);
  // If no allowed domain manages the account, `allowsAddress` is given no address and therefore refuses the login.
  if (!source.allowsAddress(isManagedInDomains(source.options, token, address) ? address : undefined))
    throw new SignetError('SCOPE_MISMATCH', `${issuer} did not verify an address in the source’s domains.`, {
      expected: domains?.join(' or '),
      received: `${address ?? 'none that is verified'}${typeof token.hd === 'string' ? `, managed by ${token.hd}` : ''}`,
      fix: 'Log in with another account, or add the domain to the OidcUserSource.',
    });
  for (const claim of Object.values(mapping)) rejectDistributedClaim(claim, claimSets);
  const claimValue = (claim: string): unknown =>
    claim === 'email' ? address : claimSets.find((set) => Object.hasOwn(set, claim))?.[claim];
  const mapped = Object.entries(mapping).map(([name, claim]) => [name, valuesIn(claimValue(claim))] as const);
  const attributes = collectAttributes(mapped.filter(([, values]) => values.length > 0));
  return {
    instant: typeof authTimeSeconds === 'number' ? Math.min(authTimeSeconds * 1000, now) : now,
    ...contextOf(token, contextClass),
    upstream: {
      protocol: 'oidc',
      issuer,
      localId,
      // The address is stored only if `domains` is set, so that the session can be checked against that setting later.
      address: domains && address,
      attributes,
      isTransient: false,
      isOneOfSeveral: false,
    },
  };
}
