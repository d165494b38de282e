import { formFieldsFor, type LoginFormFields } from '../../authn/forms.js';
import { currentLogin, displayedUserName, type Login } from '../../authn/session.js';
import { type LoginTransaction, saveIfNew } from '../../authn/transaction.js';
import { recordEvent, recordRemainingStep } from '../../saml/audit.js';
import type { RequestContext } from '../../saml/context.js';
import { SignetError } from '../../util/errors.js';
import { ConsentState, type Disclosure, disclosuresIn } from '../consent.js';
import type { IdpEndpoint } from '../endpoint.js';
import type { Grant } from './authorize.js';
import type { LoginPlan } from './plan.js';

/** What the user must agree to before the SP gets a Response. */
export interface ConsentQuestion {
  /** The NameID and attributes that would be released. */
  readonly disclosures: readonly Disclosure[];
  /**
   * A digest of the disclosures, which the form sends back with the answer. The answer counts only if the digest still
   * matches, so that the user never agrees to values that changed after the form was shown.
   */
  readonly digest: string;
}

export interface ConsentAnswer {
  readonly digest: string;
  readonly isDeclined: boolean;
}

export interface ConsentForm extends LoginFormFields, ConsentQuestion {
  readonly kind: 'consent-form';
  readonly user: string;
  readonly privacyUrl?: string;
}

/** Returns the error for a user who has declined, and notes that user for the log. */
export async function consentDeclinedError(idp: IdpEndpoint, context: RequestContext): Promise<SignetError> {
  context.audit.user = (await currentLogin(idp, context))?.user.id;
  return context.checks.fail('Consent', new SignetError('CONSENT_DECLINED'));
}

/**
 * Returns the question that the user has yet to answer, or undefined if they have agreed to the NameID and all the
 * attributes. If `answer` belongs to that question, the consent is stored and undefined is returned. The caller must
 * already have handled an answer that declines, because `isDeclined` is not read here.
 */
export async function checkAndSaveConsent(
  idp: IdpEndpoint,
  { peer, rules, template }: LoginPlan,
  { user, session }: Login,
  { nameId, released }: Grant,
  context: RequestContext,
  answer?: ConsentAnswer,
): Promise<ConsentQuestion | undefined> {
  if (!template.askConsent) return undefined;
  const disclosures = disclosuresIn(nameId, released, rules);
  const consent = await ConsentState.load(idp, peer, user, context.store);
  const needsConsent = !disclosures.every((disclosure) => consent.covers(disclosure));
  const digest = consent.digestOfPage(disclosures);
  if (needsConsent && answer?.digest !== digest) {
    recordRemainingStep(context, 'consent');
    return { disclosures, digest };
  }
  if (needsConsent) {
    await consent.save(disclosures, session, context);
    recordEvent(context, {
      event: 'account',
      endpoint: idp.key,
      user: user.id,
      peer: peer.entityId,
      change: 'consent given',
    });
  }
  context.checks.pass('Consent', needsConsent ? 'given now' : 'on record');
  return undefined;
}

/** Builds the consent page. It stores the SP's request if necessary, so that the answer can resume the login. */
export async function consentForm(
  idp: IdpEndpoint,
  { peer }: LoginPlan,
  transaction: LoginTransaction,
  login: Login,
  question: ConsentQuestion,
  context: RequestContext,
): Promise<ConsentForm> {
  if (transaction.requirements.isPassive)
    throw new SignetError(
      'PASSIVE_LOGIN_IMPOSSIBLE',
      'The user has yet to agree to what is sent, and the request forbids asking.',
    );
  return {
    kind: 'consent-form',
    ...formFieldsFor(idp, await saveIfNew(transaction), context),
    ...question,
    user: displayedUserName(login),
    privacyUrl: peer.metadata.privacyUrl,
  };
}
