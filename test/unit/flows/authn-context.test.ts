import { expect, test } from 'vitest';
import { satisfyingClass } from '../../../src/saml/parts/authn-context.js';
import { contextClass } from '../../support/mock-peers.js';

const [ADDRESS, PASSWORD, PROTECTED, X509, UNSPECIFIED] = [
  'InternetProtocol',
  'Password',
  'PasswordProtectedTransport',
  'X509',
  'unspecified',
].map(contextClass);

test.each([
  ['exact', [PASSWORD], PROTECTED, PASSWORD],
  ['exact', [PASSWORD], ADDRESS, undefined],
  ['exact', [PASSWORD], 'urn:other', undefined],
  ['minimum', [X509, PASSWORD], PROTECTED, PROTECTED],
  ['minimum', [X509], PROTECTED, undefined],
  ['minimum', [UNSPECIFIED], 'urn:other', 'urn:other'],
  ['better', [X509, PASSWORD], PROTECTED, PROTECTED],
  ['better', [PROTECTED], PROTECTED, undefined],
  ['maximum', [ADDRESS, X509], PROTECTED, PROTECTED],
  ['maximum', [ADDRESS], PROTECTED, undefined],
  ['maximum', [X509], 'urn:other', undefined],
])('the comparison %s with %j, for a login with the class %s, yields %s', (comparison, classes, actual, expected) =>
  expect(satisfyingClass({ comparison, classes }, { contextClass: actual })).toBe(expected),
);

test('an AuthnContextDeclRef satisfies "minimum" of itself, but not "better"', () => {
  const login = { contextClass: PASSWORD, contextDeclaration: 'urn:a' };
  const classFor = (comparison) => satisfyingClass({ comparison, classes: [], declarations: ['urn:a'] }, login);
  expect([classFor('minimum'), classFor('better')]).toEqual([PASSWORD, undefined]);
});
