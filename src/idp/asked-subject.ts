import { valuesOf } from '../base/attributes.js';
import { normalUrl } from '../base/urls.js';
import { COST, type WorkBudget } from '../base/work-budget.js';
import { type Particulars, SignetError } from '../errors.js';
import { lowerAscii } from '../rules/strings.js';
import { BEARER } from '../saml/parts/confirmation.js';
import type { Message } from '../saml/inbound/message.js';
import { isOpaque, isUnspecified, NAME_ID_FORMATS, type NameId } from '../saml/parts/name-id.js';
import type { User } from '../users/source.js';
import { children, type Element, optionalChild, trimmedAttribute, trimXml } from '../xml/dom.js';
import type { Released } from './release.js';

/** Whom an AuthnRequest asks for (SAML core 3.4.1.4). */
export interface AskedSubject {
  readonly subject?: string;
  readonly subjectFormat?: string;
}

const unmet = (detail: string, particulars?: Particulars): SignetError =>
  new SignetError('SUBJECT_UNSUPPORTED', `The request’s Subject ${detail}.`, particulars);

function checkConfirmations(subject: Element, consumerUrl: string, budget: WorkBudget): void {
  const asked = children(subject, 'saml:SubjectConfirmation');
  if (asked.length === 0) return;
  budget.spend(asked.length * COST.subjectConfirmation, 'reading its SubjectConfirmations');
  const wanted = normalUrl(consumerUrl);
  const canMeet = (node: Element): boolean => {
    const data = optionalChild(node, 'saml:SubjectConfirmationData');
    const recipient = data && trimmedAttribute(data, 'Recipient');
    return trimmedAttribute(node, 'Method') === BEARER && (recipient === undefined || normalUrl(recipient) === wanted);
  };
  if (asked.some(canMeet)) return;
  throw unmet('asks for a confirmation other than bearer at its ACS URL', {
    expected: BEARER,
    received: asked.map((node) => trimmedAttribute(node, 'Method')).join(', '),
  });
}

export async function readAskedSubject(message: Message, consumerUrl: string): Promise<AskedSubject> {
  const { root, signed, endpoint, peer } = message;
  const subject = optionalChild(root, 'saml:Subject');
  if (!subject) return {};
  // Anyone can send an unsigned request, and its outcome would tell them about a ciphertext that they chose.
  if (!signed && optionalChild(subject, 'saml:EncryptedID'))
    throw new SignetError('SIGNATURE_MISSING', 'An AuthnRequest with an EncryptedID must be signed.');
  if (optionalChild(subject, 'saml:BaseID')) throw unmet('has a BaseID');
  checkConfirmations(subject, consumerUrl, message.budget);
  const nameId = await message.nameIdIn(subject, signed);
  const qualifiers = [
    ['NameQualifier', nameId?.nameQualifier, endpoint.entityId],
    ['SPNameQualifier', nameId?.spNameQualifier, peer.entityId],
  ] as const;
  for (const [name, received, expected] of peer.rules.ignoreNameIdPolicy ? [] : qualifiers)
    if (received && received !== expected) throw unmet(`has another party’s ${name}`, { expected, received });
  const format = trimXml(nameId?.format ?? '');
  return { subject: nameId?.value, subjectFormat: isUnspecified(format) ? undefined : format };
}

/** `issued`: the format of the NameID that the login will have. */
export function checkSubjectFormat({ subjectFormat: received }: AskedSubject, issued: string): void {
  if (received === undefined || received === issued || received === NAME_ID_FORMATS.emailAddress) return;
  throw unmet('has a Format that this SP does not get', { expected: issued, received });
}

/** What to put into the login form. An opaque NameID means nothing to the user. */
export const hintIn = ({ subject, subjectFormat }: AskedSubject): string | undefined =>
  isOpaque(subjectFormat) ? undefined : subject;

/** Only what the SP is sent anyway can match, or it could test guesses at a name or an address that it is not to know. */
export function isAskedFor(
  { subject, subjectFormat }: AskedSubject,
  nameId: NameId | undefined,
  user: User,
  released: readonly Released[],
): boolean {
  if (subject === undefined || subject === nameId?.value) return true;
  if (isOpaque(subjectFormat)) return false;
  const fold = (text: string): string => (text.includes('@') ? lowerAscii(text) : text);
  const asked = fold(subject);
  if (nameId && !isOpaque(nameId.format) && fold(nameId.value) === asked) return true;
  const own = [
    user.id,
    ...['mail', 'email', 'userPrincipalName', 'eduPersonPrincipalName'].flatMap((name) =>
      valuesOf(user.attributes, name),
    ),
  ];
  const isAsked = (value: string): boolean => fold(value) === asked;
  return own.some(isAsked) && released.some(({ values }) => values.some(isAsked));
}
