import { effectiveContext, type IdpSession, type Login, provenAuthoritiesOf, subjectOf } from '../../authn/session.js';
import type { IdpEndpoint } from '../../config/model.js';
import { requireAccess } from '../../federation/peers/access.js';
import { recordEvent } from '../../saml/audit.js';
import type { RequestContext } from '../../saml/context.js';
import { isMultiFactor, MULTI_FACTOR, requireContext } from '../../saml/parts/authn-context.js';
import type { NameId } from '../../saml/parts/name-id.js';
import { idpNotListedError, satisfiesIdpList } from '../../saml/parts/scoping.js';
import type { Checks } from '../../util/checks.js';
import { SignetError } from '../../util/errors.js';
import { releaseAttributes, type ReleasedAttribute } from '../attribute-release.js';
import { ConsentState, type Disclosure, disclosuresIn } from '../consent.js';
import { nameIdFor } from '../name-ids.js';
import type { LoginPlan } from './plan.js';
import { matchesRequestedSubject } from './requested-subject.js';

/** All that an SP is to be told of a user. */
export interface Grant {
  readonly nameId: NameId | undefined;
  readonly released: readonly ReleasedAttribute[];
}

/** In place of a grant: the user must see this first. An answer counts only with the mark. */
export interface ConsentQuestion {
  readonly disclosures: readonly Disclosure[];
  readonly mark: string;
}

/** Whether this user may log in to the peer, and what it then gets. It keeps no state. */
export function grantFor(idp: IdpEndpoint, plan: LoginPlan, login: Login, checks: Checks): Grant {
  checks.run('Access', () => requireAccess(plan.peer, login.user.id, login.user.attributes, plan.budget));
  const nameId = checks.run(
    'NameID',
    () => nameIdFor(idp, plan, login),
    (made) => made?.format ?? 'none',
  );
  return { nameId, released: releaseAttributes(idp, plan, subjectOf(login)) };
}

function checkLogin(idp: IdpEndpoint, { request, peer }: LoginPlan, { data }: IdpSession, checks: Checks): void {
  const authorities = provenAuthoritiesOf(data);
  if (!satisfiesIdpList(request, [idp.entityId, ...authorities]))
    throw checks.fail('IDPList', idpNotListedError(request, authorities.join(', ')));
  if (!peer.rules.requireSecondFactor || isMultiFactor(data))
    return void requireContext(effectiveContext(idp, peer, request.context, data), data);
  const details = {
    expected: MULTI_FACTOR.join(' or '),
    received: data.contextClass,
    fix:
      data.upstream &&
      'Have the provider demand a second factor, and state it. For Google and Entra ID, see docs/users.md.',
  };
  throw checks.fail(
    'Second factor',
    new SignetError('AUTHN_CONTEXT_UNAVAILABLE', 'The SP has requireSecondFactor, and the login shows none.', details),
  );
}

/** Undefined once the user has agreed to all of it. */
async function questionAbout(
  idp: IdpEndpoint,
  { peer, rules }: LoginPlan,
  { user, session }: Login,
  { nameId, released }: Grant,
  agreedTo: string | undefined,
  context: RequestContext,
): Promise<ConsentQuestion | undefined> {
  const disclosures = disclosuresIn(nameId, released, rules);
  const agreement = await ConsentState.load(idp, peer, user, context.store);
  const isNew = !disclosures.every((one) => agreement.covers(one));
  const mark = agreement.digestOfPage(disclosures);
  if (isNew && agreedTo !== mark) return { disclosures, mark };
  if (isNew) {
    await agreement.save(disclosures, session, context);
    recordEvent(context, {
      event: 'account',
      endpoint: idp.key,
      user: user.id,
      peer: peer.entityId,
      change: 'consent given',
    });
  }
  context.checks.pass('Consent', isNew ? 'given now' : 'on record');
  return undefined;
}

/** Every check on a user who is logged in, on every binding. `agreedTo`: the mark of a question that they have answered. */
export async function grantLogin(
  idp: IdpEndpoint,
  plan: LoginPlan,
  login: Login,
  context: RequestContext,
  agreedTo?: string,
): Promise<Grant | ConsentQuestion> {
  const { checks, audit } = context;
  const { user } = login;
  audit.user = user.id;
  checkLogin(idp, plan, login.session, checks);
  const grant = grantFor(idp, plan, login, checks);
  const question = plan.template.askConsent && (await questionAbout(idp, plan, login, grant, agreedTo, context));
  if (question) return question;
  // Only now, or the SP could test guesses at values that the user has not agreed to.
  if (matchesRequestedSubject(plan.request, grant.nameId, user, grant.released)) return grant;
  throw checks.fail('Subject', new SignetError('SUBJECT_MISMATCH'));
}
