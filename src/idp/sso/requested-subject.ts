import type { User } from '../../authn/sources/source.js';
import { lowerAscii } from '../../federation/rules/strings.js';
import type { ValidatedMessage } from '../../saml/inbound/message.js';
import { BEARER } from '../../saml/parts/confirmation.js';
import { isOpaque, isUnspecified, NAME_ID_FORMATS, type NameId } from '../../saml/parts/name-id.js';
import { valuesOf } from '../../util/attributes.js';
import { type Particulars, SignetError } from '../../util/errors.js';
import { normalizeUrl } from '../../util/urls.js';
import { COST, type WorkBudget } from '../../util/work-budget.js';
import { children, type Element, optionalChild, trimmedAttribute, trimXml } from '../../xml/dom.js';
import type { ReleasedAttribute } from '../attribute-release.js';

/** The Subject of an AuthnRequest, which names the user who must log in (SAML core 3.4.1.4). */
export interface RequestedSubject {
  /** The value of the Subject's NameID. */
  readonly subject?: string;
  /** The NameID's Format. It is absent if the Format is missing or unspecified. */
  readonly subjectFormat?: string;
}

const unsupportedSubject = (problem: string, details?: Particulars): SignetError =>
  new SignetError('SUBJECT_UNSUPPORTED', `The request’s Subject ${problem}.`, details);

/** Throws if the request asks for SubjectConfirmations, and none of them is a bearer confirmation for this ACS URL. */
function checkConfirmations(subject: Element, consumerUrl: string, budget: WorkBudget): void {
  const requested = children(subject, 'saml:SubjectConfirmation');
  if (requested.length === 0) return;
  budget.spend(requested.length * COST.subjectConfirmation, 'reading its SubjectConfirmations');
  const wanted = normalizeUrl(consumerUrl);
  const canMeet = (node: Element): boolean => {
    const data = optionalChild(node, 'saml:SubjectConfirmationData');
    const recipient = data && trimmedAttribute(data, 'Recipient');
    return (
      trimmedAttribute(node, 'Method') === BEARER && (recipient === undefined || normalizeUrl(recipient) === wanted)
    );
  };
  if (requested.some(canMeet)) return;
  throw unsupportedSubject('asks for a confirmation other than bearer at its ACS URL', {
    expected: BEARER,
    received: requested.map((node) => trimmedAttribute(node, 'Method')).join(', '),
  });
}

export async function readRequestedSubject(message: ValidatedMessage, consumerUrl: string): Promise<RequestedSubject> {
  const { root, signed: signature, endpoint, peer } = message;
  const subject = optionalChild(root, 'saml:Subject');
  if (!subject) return {};
  // An EncryptedID is decrypted only in a signed request. Otherwise anyone could submit a ciphertext of their choice,
  // and learn something about it from the response.
  if (!signature && optionalChild(subject, 'saml:EncryptedID'))
    throw new SignetError('SIGNATURE_MISSING', 'An AuthnRequest with an EncryptedID must be signed.');
  if (optionalChild(subject, 'saml:BaseID')) throw unsupportedSubject('has a BaseID');
  checkConfirmations(subject, consumerUrl, message.budget);
  const nameId = await message.nameIdIn(subject, signature);
  const qualifiers = [
    ['NameQualifier', nameId?.nameQualifier, endpoint.entityId],
    ['SPNameQualifier', nameId?.spNameQualifier, peer.entityId],
  ] as const;
  // The SP's `ignoreNameIdPolicy` setting also turns off the check of the qualifiers.
  for (const [name, received, expected] of peer.rules.ignoreNameIdPolicy ? [] : qualifiers)
    if (received && received !== expected)
      throw unsupportedSubject(`has another party’s ${name}`, { expected, received });
  const format = trimXml(nameId?.format ?? '');
  return { subject: nameId?.value, subjectFormat: isUnspecified(format) ? undefined : format };
}

/** Throws unless the requested Format is absent, emailAddress, or the format of the NameID that this SP gets. */
export function checkSubjectFormat({ subjectFormat: received }: RequestedSubject, issuedFormat: string): void {
  if (received === undefined || received === issuedFormat || received === NAME_ID_FORMATS.emailAddress) return;
  throw unsupportedSubject('has a Format that this SP does not get', { expected: issuedFormat, received });
}

/** Returns the name to prefill in the login form. A persistent or transient NameID would mean nothing to the user. */
export const loginHintFromSubject = ({ subject, subjectFormat }: RequestedSubject): string | undefined =>
  isOpaque(subjectFormat) ? undefined : subject;

/**
 * True if the request names no Subject, or names this user by their NameID, user ID or mail address. Only a value that
 * is released to the SP anyway can match. Otherwise the SP could guess a name or address that it must not learn, and
 * see from the Response whether the guess was right.
 */
export function matchesRequestedSubject(
  { subject, subjectFormat }: RequestedSubject,
  nameId: NameId | undefined,
  user: User,
  released: readonly ReleasedAttribute[],
): boolean {
  if (subject === undefined || subject === nameId?.value) return true;
  if (isOpaque(subjectFormat)) return false;
  const lowerIfAddress = (text: string): string => (text.includes('@') ? lowerAscii(text) : text);
  const requested = lowerIfAddress(subject);
  if (nameId && !isOpaque(nameId.format) && lowerIfAddress(nameId.value) === requested) return true;
  const userNames = [
    user.id,
    ...['mail', 'email', 'userPrincipalName', 'eduPersonPrincipalName'].flatMap((name) =>
      valuesOf(user.attributes, name),
    ),
  ];
  const isRequested = (value: string): boolean => lowerIfAddress(value) === requested;
  return userNames.some(isRequested) && released.some(({ values }) => values.some(isRequested));
}
