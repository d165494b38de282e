import { element, serialize } from '../../src/xml/build.js';
import { Encryptor } from '../../src/security/encryption/encrypt.js';
import type { ErrorCode } from '../../src/util/errors.js';
import {
  assertion,
  type AssertionParts,
  attribute,
  authnStatement,
  confirmation,
  encrypting,
  filling,
  message,
  repeated,
  response,
  signed,
} from './messages.js';
import { EC_KEY, MANY_KEYS, NAMESAKES, RSA_KEY, UNDER_NAMESAKES, WITH_MANY_NAMES } from './peers.js';

export interface HttpRequest {
  readonly url: string;
  readonly body?: string;
}

export interface Input {
  /** The error code that the server must return. If it is absent, the input must be accepted. */
  readonly code?: ErrorCode;
  make(origin: string): HttpRequest;
}

const form = (url: string, name: string, xml: string): HttpRequest => ({
  url,
  body: `${name}=${encodeURIComponent(Buffer.from(xml).toString('base64'))}`,
});

/**
 * Builds an input that posts a Response to the SP, with the content that `content` returns. The Response is unsigned,
 * because an attacker cannot sign it and an IdP does not have to.
 */
const toSp = (
  code: ErrorCode | undefined,
  content: (sp: string) => string,
  { issuer = 'urn:usual', path = '/saml-sp', declarations = '' } = {},
): Input => ({
  code,
  make: (origin) =>
    form(
      `${origin}${path}/AssertionConsumerService`,
      'SAMLResponse',
      response(issuer, origin + path, content(origin + path), declarations),
    ),
});

const fromIdp = (
  code: ErrorCode | undefined,
  parts: () => AssertionParts,
  issuer = 'urn:usual',
  path?: string,
): Input => toSp(code, (sp) => signed(assertion(issuer, sp, parts()), RSA_KEY), { issuer, path });

/**
 * Inserts padding into a signed assertion. Anyone who has one can do this, and the SP must canonicalise the padding
 * before it finds that the digest is wrong.
 */
const padded = (sp: string, padding: string, exclusive = true): string =>
  signed(assertion('urn:usual', sp), RSA_KEY, { exclusive }).replace('</saml:AttributeValue>', (end) => padding + end);

const toIdp = (code: ErrorCode, attributes: string, body = ''): Input => ({
  code,
  make: (origin) =>
    form(`${origin}/saml-idp/SingleSignOnService`, 'SAMLRequest', message('AuthnRequest', 'urn:sp', attributes, body)),
});

const hostOf = (length: number, letters: string, from = 0): string =>
  `https://${repeated(length, (at) => String.fromCodePoint((letters.codePointAt(0) ?? 0) + ((from + at) % 20_000)))}.invalid/`;
const declarations = (count: number, prefix: string): string =>
  repeated(count, (at) => ` xmlns:${prefix}${at}="u:${prefix}${at}"`);
const typicalAttributes = (bytes?: number): string =>
  filling((at) => attribute(`attribute${at}`, `value ${at} of alice@example.org`), bytes);

function ecdhEncryptedAttributes(sharesKey: boolean): string {
  const encryptionSettings = {
    certificate: EC_KEY.certificate,
    recipient: '',
    keyTransport: 'ECDH_ES',
    cipher: 'AES_128_GCM',
    placement: 'INLINE',
  } as const;
  const encryptor = new Encryptor(encryptionSettings);
  const encryptedAttribute = (): string =>
    serialize(encryptor.encrypt('saml:EncryptedAttribute', element('saml:Attribute', { Name: 'a' }))).replace(
      /<ds:X509Data>.*<\/ds:X509Data>/,
      '',
    );
  // Varying the white space makes each copy of the key look like a different key.
  return filling((at) =>
    encryptedAttribute().replace('<ds:KeyValue', (tag) =>
      sharesKey
        ? tag
        : at
            .toString(2)
            .padStart(17, '0')
            .replace(/./g, (bit) => (bit === '0' ? ' ' : '\n')) + tag,
    ),
  );
}

/** The baseline input: 2 MiB of typical attributes, with both the assertion and the Response signed. */
export const LARGEST_VALID: Input = {
  make(origin) {
    const sp = `${origin}/saml-sp`;
    const inner = signed(assertion('urn:usual', sp, { attributes: typicalAttributes() }), RSA_KEY);
    return form(`${sp}/AssertionConsumerService`, 'SAMLResponse', signed(response('urn:usual', sp, inner), RSA_KEY));
  },
};

/**
 * The worst known input for each nested loop whose two bounds both come from untrusted input. docs/security.md lists
 * the loops.
 */
export const WORST_INPUTS: Readonly<Record<string, Input>> = {
  'A host of 8,000 CJK characters, against 1,000 ACS URLs': toIdp(
    'ACS_UNKNOWN',
    `AssertionConsumerServiceURL="${hostOf(8000, '一')}"`,
  ),
  'An ACS URL of 2 MB, against 1,000': toIdp(
    'ACS_UNKNOWN',
    `AssertionConsumerServiceURL="https://a/${'É '.repeat(680_000)}"`,
  ),
  'A return URL, against 1,000 DiscoveryResponses': {
    code: 'DISCOVERY_RETURN_REFUSED',
    make: (origin) => ({
      url: `${origin}/saml-sp/discovery?entityID=urn:sp&return=${encodeURIComponent(hostOf(1500, '一'))}`,
    }),
  },
  'SubjectConfirmations with long hosts, in a request': toIdp(
    'LIMIT_EXCEEDED',
    '',
    `<saml:Subject>${filling((at) => confirmation(hostOf(20, '一', at)))}</saml:Subject>`,
  ),
  'SubjectConfirmations with long hosts, in an assertion': fromIdp('RECIPIENT_MISMATCH', () => ({
    confirmations: filling((at) => confirmation(hostOf(72, '一', at))),
  })),
  'Audiences that nearly match': fromIdp('AUDIENCE_MISMATCH', () => ({
    audiences: filling(() => `<saml:Audience>${'É '.repeat(20)}</saml:Audience>`),
  })),
  '32 scope patterns, against 64 long values': fromIdp(
    'LIMIT_EXCEEDED',
    () => ({ attributes: attribute('eppn', ...Array.from({ length: 64 }, (_, at) => `a@${'A'.repeat(250)}${at}`)) }),
    'urn:patterns',
  ),
  '100 rules, against 10,000 groups': fromIdp(
    'LIMIT_EXCEEDED',
    () => ({ attributes: attribute('groups', ...Array.from({ length: 10_000 }, () => 'a'.repeat(40))) }),
    'urn:rules',
  ),
  'A NameID of 1.9 MB, with 100 SessionIndexes': fromIdp('LIMIT_EXCEEDED', () => ({
    nameId: 'a'.repeat(1_900_000),
    statements: repeated(100, (at) => authnStatement(`${at}`)),
  })),
  'A padded inclusive signature, inside encryption': toSp(
    'LIMIT_EXCEEDED',
    (sp) =>
      encrypting(RSA_KEY)(
        'EncryptedAssertion',
        padded(sp, `<a${declarations(250, 'a')}>${'<b/>'.repeat(115_000)}</a>`, false),
        declarations(120, 'b'),
      ),
    { declarations: declarations(120, 'c') },
  ),
  'The same without namespaces': toSp('LIMIT_EXCEEDED', (sp) =>
    encrypting(RSA_KEY)('EncryptedAssertion', padded(sp, '<b/>'.repeat(115_000), false), declarations(1, 'b')),
  ),
  'A padded signature: 87,000 elements among texts': toSp('LIMIT_EXCEEDED', (sp) =>
    padded(sp, '<b>x</b>x'.repeat(87_000)),
  ),
  'Empty CDATA sections among 238,000 siblings': toSp('LIMIT_EXCEEDED', (sp) =>
    padded(sp, `<a>${'x<![CDATA[]]>x<b/>'.repeat(8)}${'x<b/>'.repeat(119_000)}</a>`),
  ),
  'A padded signature: 500 prefixes in use': toSp('LIMIT_EXCEEDED', (sp) => {
    const using = (prefix: string): string =>
      `<a${declarations(250, prefix)}${repeated(250, (at) => ` ${prefix}${at}:a=""`)}>`;
    return padded(sp, `${using('a')}${using('b')}${'<a0:b/>'.repeat(115_000)}</a></a>`);
  }),
  'A padded signature: 256 attributes on each element': toSp('LIMIT_EXCEEDED', (sp) =>
    padded(sp, `<a${repeated(256, (at) => ` a${999 - at}=""`)}/>`.repeat(460)),
  ),
  'A padded signature: 0.9 MB to escape': toSp('DIGEST_MISMATCH', (sp) =>
    padded(sp, `<a b='${'"'.repeat(900_000)}'/>`),
  ),
  'A padded signature: 2 MB to escape': toSp('LIMIT_EXCEEDED', (sp) => padded(sp, `<a b='${'"'.repeat(2_000_000)}'/>`)),
  'A padded signature: 500,000 references': toSp('DIGEST_MISMATCH', (sp) => padded(sp, '&lt;'.repeat(500_000))),
  'EncryptedAttributes that repeat one P-521 key': fromIdp(
    undefined,
    () => ({ attributes: ecdhEncryptedAttributes(true) }),
    'urn:usual',
    '/ec',
  ),
  'EncryptedAttributes that each spell that key anew': fromIdp(
    'DECRYPTION_FAILED',
    () => ({ attributes: ecdhEncryptedAttributes(false) }),
    'urn:usual',
    '/ec',
  ),
  'EncryptedAttributes under 250 namespaces': toSp(
    'DECRYPTION_FAILED',
    (sp) => {
      const encrypt = encrypting(RSA_KEY);
      return signed(
        assertion('urn:usual', sp, { attributes: filling(() => encrypt('EncryptedAttribute', attribute('a'))) }),
        RSA_KEY,
      );
    },
    { declarations: declarations(250, 'a') },
  ),
  '8 encrypted assertions of 45,000 elements each': toSp('DECRYPTION_FAILED', (sp) => {
    const encrypt = encrypting(RSA_KEY);
    return repeated(8, () =>
      encrypt(
        'EncryptedAssertion',
        signed(assertion('urn:usual', sp, { attributes: attribute('a', '<b/>'.repeat(45_000)) }), RSA_KEY),
      ),
    );
  }),
  '8 signatures, against 32 P-521 keys': toSp(
    undefined,
    (sp) => repeated(8, () => signed(assertion('urn:keys', sp), MANY_KEYS.at(-1) ?? EC_KEY)),
    { issuer: 'urn:keys' },
  ),
  '9 CAs of one name, on P-521': toSp(
    'CERTIFICATE_PATH_TOO_COMPLEX',
    (sp) =>
      signed(assertion('urn:namesakes', sp), UNDER_NAMESAKES, {
        presented: [UNDER_NAMESAKES, ...NAMESAKES].map(({ certificate }) => certificate),
      }),
    { issuer: 'urn:namesakes' },
  ),
  '1,500 names, against 1,500 name constraints': toSp(
    'LIMIT_EXCEEDED',
    (sp) => signed(assertion('urn:constrained', sp), WITH_MANY_NAMES, { presented: [WITH_MANY_NAMES.certificate] }),
    { issuer: 'urn:constrained' },
  ),
};

/** Large messages that a real IdP could send. The work budget must not reject them. */
export const LARGE_VALID_INPUTS: Readonly<Record<string, Input>> = {
  'Encrypted, and signed twice': {
    make(origin) {
      const sp = `${origin}/saml-sp`;
      const inner = signed(assertion('urn:usual', sp, { attributes: typicalAttributes(1_540_000) }), RSA_KEY);
      return form(
        `${sp}/AssertionConsumerService`,
        'SAMLResponse',
        signed(response('urn:usual', sp, encrypting(RSA_KEY)('EncryptedAssertion', inner)), RSA_KEY),
      );
    },
  },
  '10,000 typed groups, signed inclusively inside encryption': toSp(undefined, (sp) => {
    const value = (at: number): string =>
      `<saml:AttributeValue xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="xs:string">group ${at}</saml:AttributeValue>`;
    const attributes = `<saml:Attribute Name="groups">${repeated(10_000, value)}</saml:Attribute>`;
    return encrypting(RSA_KEY)(
      'EncryptedAssertion',
      signed(assertion('urn:usual', sp, { attributes }), RSA_KEY, { exclusive: false }),
    );
  }),
};
