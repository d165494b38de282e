import type { Peer } from '../../federation/peers/peer.js';
import { GROUP_OVERAGE_LINK, hasGroupOverage } from '../../federation/rules/group-overage.js';
import type { ValidatedMessage } from '../../saml/inbound/message.js';
import { requireAuthnContextClass, UNSPECIFIED_CONTEXT } from '../../saml/parts/authn-context.js';
import type { NameId } from '../../saml/parts/name-id.js';
import type { Signed } from '../../security/signing/verify.js';
import { type Attributes, collectAttributes, valuesOf } from '../../util/attributes.js';
import { type Problem, problem, SignetError } from '../../util/errors.js';
import { enforceLimit, type Limits } from '../../util/limits.js';
import { formatInstant } from '../../util/text.js';
import {
  attribute,
  children,
  type Element,
  isNamed,
  optionalChild,
  requiredAttribute,
  trimmedText,
  trimXml,
} from '../../xml/dom.js';
import { optionalInstant } from '../../xml/instants.js';
import type { SpEndpoint } from '../endpoint.js';
import type { Identity } from '../identity.js';
import { holdsEncryptedId, readValue } from './attribute-values.js';

export async function readAttributes(
  assertion: Element,
  message: ValidatedMessage,
  coveringSignature: Signed | undefined,
): Promise<Attributes> {
  const found: [string, string[]][] = [];
  for (const part of children(assertion, 'saml:AttributeStatement').flatMap((statement) => children(statement))) {
    const node = isNamed(part, 'saml:EncryptedAttribute')
      ? await message.decrypt(part, 'saml:Attribute', coveringSignature)
      : part;
    if (!isNamed(node, 'saml:Attribute'))
      throw new SignetError('MESSAGE_INVALID', `An AttributeStatement holds an unexpected ${node.localName}.`);
    const values: string[] = [];
    for (const value of children(node)) {
      if (!isNamed(value, 'saml:AttributeValue'))
        throw new SignetError('MESSAGE_INVALID', `An Attribute holds an unexpected ${value.tagName}.`);
      values.push(
        (holdsEncryptedId(value) ? await message.nameIdIn(value, coveringSignature) : undefined)?.value ??
          readValue(value),
      );
    }
    found.push([requiredAttribute(node, 'Name'), message.peer.rules.trimValues ? values.map(trimXml) : values]);
  }
  return collectAttributes(found);
}

type AuthnStatementData = Pick<
  Identity,
  | 'sessionIndex'
  | 'moreSessionIndexes'
  | 'sessionNotOnOrAfter'
  | 'authnInstant'
  | 'contextClass'
  | 'contextDeclaration'
  | 'authorities'
>;

/** Empty lists are omitted, to keep the stored session small. */
const unlessEmpty = (list: string[]): string[] | undefined => (list.length > 0 ? list : undefined);

/**
 * Reads the AuthnStatements. The time and context come from the first statement, but every SessionIndex is kept, and
 * the earliest SessionNotOnOrAfter applies.
 */
export function readAuthentication(assertions: readonly Element[], limits: Limits): AuthnStatementData | undefined {
  const statements = assertions.flatMap((assertion) => children(assertion, 'saml:AuthnStatement'));
  const [first] = statements;
  if (!first) return undefined;
  const sessionEndTimes = statements.flatMap((statement) => optionalInstant(statement, 'SessionNotOnOrAfter') ?? []);
  const sessionIndex = attribute(first, 'SessionIndex');
  const indexes = new Set(statements.flatMap((statement) => attribute(statement, 'SessionIndex') ?? []));
  enforceLimit(limits, 'sessionIndexes', indexes.size);
  const context = optionalChild(first, 'saml:AuthnContext');
  const [contextClass, contextDeclaration] = (['saml:AuthnContextClassRef', 'saml:AuthnContextDeclRef'] as const)
    .map((name) => context && optionalChild(context, name))
    .map((reference) => reference && trimmedText(reference));
  return {
    sessionIndex,
    moreSessionIndexes: unlessEmpty([...indexes].filter((index) => index !== sessionIndex)),
    sessionNotOnOrAfter: sessionEndTimes.sort((a, b) => a - b)[0],
    authnInstant: optionalInstant(first, 'AuthnInstant'),
    contextClass,
    contextDeclaration,
    authorities: context && unlessEmpty(children(context, 'saml:AuthenticatingAuthority').map(trimmedText)),
  };
}

/** Checks the AuthnStatement, and returns the authentication context class that satisfies the SP's request. */
export function checkAuthentication(
  authentication: AuthnStatementData | undefined,
  sp: SpEndpoint,
  { settings }: Peer,
  now: number,
): string {
  if (!authentication && sp.requireAuthnStatement) throw new SignetError('AUTHN_STATEMENT_MISSING');
  const { sessionNotOnOrAfter = Infinity, contextClass = UNSPECIFIED_CONTEXT } = authentication ?? {};
  if (now >= sessionNotOnOrAfter) {
    const times = { expected: `after ${formatInstant(now)}`, received: formatInstant(sessionNotOnOrAfter) };
    throw new SignetError('ASSERTION_EXPIRED', 'The IdP’s session has ended, by its SessionNotOnOrAfter.', times);
  }
  return requireAuthnContextClass(settings.requestedAuthnContext, {
    contextClass,
    contextOrder: settings.authnContextOrder,
  });
}

/**
 * Returns the user's ID at the IdP. It is the value of the attribute that the `userIdAttribute` setting names, or the
 * NameID if that is unset. There must be exactly one distinct value.
 */
export function idpUserIdOf(
  { userIdAttribute }: SpEndpoint,
  nameId: NameId | undefined,
  attributes: Attributes,
): string {
  const [id, secondId] = new Set(
    userIdAttribute === undefined ? nameId && [nameId.value] : valuesOf(attributes, userIdAttribute),
  );
  if (id?.trim() && secondId === undefined) return id;
  const source = userIdAttribute === undefined ? 'The NameID' : `The userIdAttribute "${userIdAttribute}"`;
  const received = `the attributes ${Object.keys(attributes).join(', ') || '(none)'}`;
  throw new SignetError(
    'USER_ID_MISSING',
    `${source} ${secondId === undefined ? 'is missing or empty' : 'has several values'}.`,
    { received },
  );
}

const isPadded = (value: string): boolean => value !== value.trim();

/** Returns warnings about values that are allowed, but that often surprise admins. */
export function identityWarnings(
  nameId: NameId | undefined,
  attributes: Attributes,
  userIdAttribute?: string,
): Problem[] {
  const hasPaddedUserId = userIdAttribute !== undefined && valuesOf(attributes, userIdAttribute).some(isPadded);
  const padded = nameId && isPadded(nameId.value) ? 'NameID' : hasPaddedUserId && 'value of userIdAttribute';
  return [
    ...(padded
      ? [
          problem(
            'NAME_ID_WHITE_SPACE',
            `The ${padded} begins or ends with white space, which Signet keeps unless trimValues is set.`,
          ),
        ]
      : []),
    // A group overage means that the user has too many groups, so Entra ID sends a link instead of the group list.
    ...(hasGroupOverage(attributes)
      ? [
          problem(
            'GROUP_OVERAGE',
            `Entra ID sent its group overage link, ${GROUP_OVERAGE_LINK}, in place of the groups.`,
          ),
        ]
      : []),
  ];
}
