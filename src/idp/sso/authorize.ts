import { effectiveRequestedContext } from '../../authn/requirements.js';
import { type IdpSession, type Login, provenAuthoritiesOf, subjectOf } from '../../authn/session.js';
import { requireAccess } from '../../federation/peers/access.js';
import type { RequestContext } from '../../saml/context.js';
import { isMultiFactor, MULTI_FACTOR, requireAuthnContextClass } from '../../saml/parts/authn-context.js';
import type { NameId } from '../../saml/parts/name-id.js';
import { idpNotListedError, satisfiesIdpList } from '../../saml/parts/scoping.js';
import type { Checks } from '../../util/checks.js';
import { SignetError } from '../../util/errors.js';
import { releaseAttributes, type ReleasedAttribute } from '../attribute-release.js';
import type { IdpEndpoint } from '../endpoint.js';
import { nameIdFor } from '../name-ids.js';
import type { LoginPlan } from './plan.js';
import { matchesRequestedSubject } from './requested-subject.js';

/** The NameID and attributes that an SP will be given. */
export interface Grant {
  readonly nameId: NameId | undefined;
  readonly released: readonly ReleasedAttribute[];
}

/** Applies the SP's access rules to the user, and works out what the SP gets. It stores nothing. */
export function grantFor(idp: IdpEndpoint, plan: LoginPlan, login: Login, checks: Checks): Grant {
  checks.run('Access', () => requireAccess(plan.peer, login.user.id, login.user.attributes, plan.budget));
  const nameId = checks.run(
    'NameID',
    () => nameIdFor(idp, plan, login),
    (nameId) => nameId?.format ?? 'none',
  );
  return { nameId, released: releaseAttributes(idp, plan, subjectOf(login)) };
}

/**
 * Throws unless the login meets the SP's requirements: its IDPList, its RequestedAuthnContext and its
 * `requireSecondFactor` setting.
 */
function requireSufficientLogin(
  idp: IdpEndpoint,
  plan: LoginPlan,
  { data: authentication }: IdpSession,
  checks: Checks,
): void {
  const { request, peer } = plan;
  // These are the upstream IdP that issued the login, and the AuthenticatingAuthority values that Signet can rely on.
  const authorities = provenAuthoritiesOf(authentication);
  if (!satisfiesIdpList(request, [idp.entityId, ...authorities]))
    throw checks.fail('IDPList', idpNotListedError(request, authorities.join(', ')));
  if (!peer.rules.requireSecondFactor || isMultiFactor(authentication))
    return void requireAuthnContextClass(
      effectiveRequestedContext(idp, plan.requirements, authentication),
      authentication,
    );
  const details = {
    expected: MULTI_FACTOR.join(' or '),
    received: authentication.contextClass,
    fix:
      authentication.upstream &&
      'Have the provider require and report a second factor. For Google and Entra ID, see docs/users.md.',
  };
  throw checks.fail(
    'Second factor',
    new SignetError(
      'AUTHN_CONTEXT_UNAVAILABLE',
      'The SP has requireSecondFactor, but the login shows no second factor.',
      details,
    ),
  );
}

/** Decides whether a logged-in user may use the SP, and returns what the SP gets. */
export function authorize(idp: IdpEndpoint, plan: LoginPlan, login: Login, { checks, audit }: RequestContext): Grant {
  audit.user = login.user.id;
  requireSufficientLogin(idp, plan, login.session, checks);
  return grantFor(idp, plan, login, checks);
}

/**
 * Throws if the request names a Subject other than this user. This check must run after the consent step, because its
 * outcome tells the SP whether a guessed NameID or address is the user's.
 */
export function requireRequestedSubject(
  { request }: LoginPlan,
  { user }: Login,
  grant: Grant,
  { checks }: RequestContext,
): void {
  if (!matchesRequestedSubject(request, grant.nameId, user, grant.released))
    throw checks.fail('Subject', new SignetError('SUBJECT_MISMATCH'));
}
