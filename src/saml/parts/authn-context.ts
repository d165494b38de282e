import { SignetError } from '../../util/errors.js';
import { element, type XmlElement } from '../../xml/build.js';
import { attribute, children, type Element, optionalChild, trimmedText } from '../../xml/dom.js';
import { levelsAbove, MULTI_FACTOR, OASIS_CLASS_PREFIX, PHISHING_RESISTANT, REFEDS_MFA } from './context-orders.js';

export { MULTI_FACTOR, PHISHING_RESISTANT };

export const UNSPECIFIED_CONTEXT = `${OASIS_CLASS_PREFIX}unspecified`;
export const PASSWORD = `${OASIS_CLASS_PREFIX}Password`;
export const PASSWORD_PROTECTED_TRANSPORT = `${OASIS_CLASS_PREFIX}PasswordProtectedTransport`;

export const COMPARISONS = ['exact', 'minimum', 'maximum', 'better'] as const;

export interface RequestedContext {
  readonly comparison: (typeof COMPARISONS)[number];
  readonly classes: readonly string[];
  /** The AuthnContextDeclRefs, which the schema allows only instead of classes. */
  readonly declarations?: readonly string[];
}

/** How a user logged in. */
export interface AuthnContext {
  readonly contextClass: string;
  readonly contextDeclaration?: string;
  /** Further classes that the login also satisfies, for an SP that asks for one of them. */
  readonly alsoEarned?: readonly string[];
  /** The `authnContextOrder` that the admin set for the IdP that asserted the class. */
  readonly contextOrder?: readonly string[];
}

export const isMultiFactorClass = (name: string): boolean => MULTI_FACTOR.includes(name) || name === PHISHING_RESISTANT;
export const isMultiFactor = ({ contextClass }: AuthnContext): boolean => isMultiFactorClass(contextClass);

/** Returns the context of a multi-factor login. The arguments are the classes that the first factor satisfied. */
export const multiFactorContext = (...firstFactorClasses: string[]): AuthnContext => ({
  contextClass: REFEDS_MFA,
  alsoEarned: [...MULTI_FACTOR.slice(1), ...firstFactorClasses],
});

/**
 * Adds or removes the phishing-resistant class. That class is never the `contextClass` of a login here, so an SP gets
 * it only by asking.
 */
export function withPhishingResistance(context: AuthnContext, isEarned = true): AuthnContext {
  const others = context.alsoEarned?.filter((name) => name !== PHISHING_RESISTANT);
  return { ...context, alsoEarned: isEarned ? [...(others ?? []), PHISHING_RESISTANT] : others };
}

/**
 * True if a PasswordProtectedTransport login satisfies the request. The result is always false for a `maximum`
 * request, which sets an upper limit on strength rather than a requirement.
 */
export const acceptsPasswordLogin = (requested: RequestedContext | undefined): boolean =>
  requested?.comparison !== 'maximum' &&
  satisfyingClass(requested, { contextClass: PASSWORD_PROTECTED_TRANSPORT }) !== undefined;

export function readRequestedContext(request: Element): RequestedContext | undefined {
  const requested = optionalChild(request, 'samlp:RequestedAuthnContext');
  if (!requested) return undefined;
  const stated = attribute(requested, 'Comparison') ?? 'exact';
  const comparison = COMPARISONS.find((candidate) => candidate === stated);
  if (!comparison)
    throw new SignetError('MESSAGE_INVALID', 'The RequestedAuthnContext has an unknown Comparison.', {
      expected: COMPARISONS.join(', '),
      received: stated,
    });
  const classes = children(requested, 'saml:AuthnContextClassRef').map(trimmedText);
  if (classes.length > 0) return { comparison, classes };
  return { comparison, classes, declarations: children(requested, 'saml:AuthnContextDeclRef').map(trimmedText) };
}

export function requestedContextElement({ comparison, classes, declarations = [] }: RequestedContext): XmlElement {
  const references = [
    ...classes.map((name) => element('saml:AuthnContextClassRef', {}, name)),
    ...declarations.map((name) => element('saml:AuthnContextDeclRef', {}, name)),
  ];
  if (references.length === 0)
    throw new SignetError(
      'AUTHN_CONTEXT_UNAVAILABLE',
      'The RequestedAuthnContext names no context, so no login can meet it.',
    );
  return element('samlp:RequestedAuthnContext', { Comparison: comparison }, references);
}

/** Returns the class to assert if a login of the class `actual` satisfies the request, and otherwise undefined. */
function matchClass(requested: RequestedContext, login: AuthnContext): string | undefined {
  const { contextClass: actual, contextDeclaration, contextOrder } = login;
  const { comparison, classes, declarations } = requested;
  // Declarations have no order of strength, so a declaration matches only itself.
  if (contextDeclaration && comparison !== 'better' && declarations?.includes(contextDeclaration)) return actual;
  if (comparison !== 'better' && classes.includes(actual)) return actual;
  const strengthAbove = (wanted: string): number => levelsAbove(actual, wanted, contextOrder);
  if (comparison === 'better') return classes.some((wanted) => strengthAbove(wanted) > 0) ? actual : undefined;
  if (comparison === 'minimum')
    return classes.some((wanted) => wanted === UNSPECIFIED_CONTEXT || strengthAbove(wanted) > 0) ? actual : undefined;
  if (comparison === 'maximum' && classes.some((wanted) => strengthAbove(wanted) < 0)) return actual;
  // A PasswordProtectedTransport login also satisfies a request for Password. Password is then asserted, because the SP
  // might compare the asserted class with the one that it requested.
  if (actual === PASSWORD_PROTECTED_TRANSPORT && classes.includes(PASSWORD)) return PASSWORD;
  // In the same way, phishing-resistant MFA satisfies a request for general MFA.
  if (actual === PHISHING_RESISTANT && classes.includes(REFEDS_MFA)) return REFEDS_MFA;
  return classes.includes(UNSPECIFIED_CONTEXT) ? UNSPECIFIED_CONTEXT : undefined;
}

/**
 * Returns the class to assert for a login (SAML core 3.3.2.2.1), or undefined if the login does not satisfy the
 * request.
 */
export function satisfyingClass(requested: RequestedContext | undefined, login: AuthnContext): string | undefined {
  const { contextClass, alsoEarned } = login;
  if (!requested) return contextClass;
  if (!alsoEarned) return matchClass(requested, login);
  const satisfied = [contextClass, ...alsoEarned].flatMap(
    (earnedClass) => matchClass(requested, { contextClass: earnedClass }) ?? [],
  );
  // The request lists its classes in the order that the SP prefers.
  const preferred =
    requested.comparison === 'better' ? undefined : requested.classes.find((name) => satisfied.includes(name));
  return preferred ?? satisfied[0];
}

export function requireAuthnContextClass(requested: RequestedContext | undefined, actual: AuthnContext): string {
  const satisfied = satisfyingClass(requested, actual);
  if (satisfied) return satisfied;
  const expected = `${requested?.comparison}: ${(requested?.declarations ?? requested?.classes)?.join(', ')}`;
  throw new SignetError('AUTHN_CONTEXT_UNAVAILABLE', 'The login does not meet the RequestedAuthnContext.', {
    expected,
    received: (requested?.declarations && actual.contextDeclaration) ?? actual.contextClass,
  });
}
