import type { Findings } from '../../config/reading/findings.js';
import { problem } from '../../util/errors.js';
import type { TenantIdp } from './types.js';

// A customer controls a tenant's `idp`. This file lists what it may contain, so that a property that is added to
// SamlMetadata later stays closed to customers until it is listed here.

type Fields = Readonly<Record<string, unknown>>;

const CERTIFICATE_PROPERTIES: readonly string[] = [
  'certificateFiles',
  'encryptionCertificateFile',
  'signerCertificateFile',
];
const OTHER_PROPERTIES: readonly string[] = [
  'xml',
  'url',
  'entityId',
  'entityIds',
  'singleSignOnServiceUrl',
  'singleLogoutServiceUrl',
  'displayName',
  'ignoreValidUntil',
  'refreshSeconds',
  'scopes',
  'attributes',
  'trimValues',
  'requireAttributes',
  'overrides',
] satisfies (keyof TenantIdp)[];
/** The overrides that adapt Signet's messages to an IdP, or decide where the customer's own logins may begin. */
const FREE_OVERRIDES = ['requestBinding', 'sendNameIdPolicy', 'nameIdFormat', 'allowUnsolicitedResponses'];
/** The overrides that a customer may turn on, but not off. */
const STRICTER_OVERRIDES = [
  'wantAssertionsSigned',
  'wantResponsesSigned',
  'enforceAssertionEncryption',
  'encryptNameIds',
];

const MAX_LIST_LENGTH = 100;

/** No path is this long and has only these characters, whereas the shortest certificate does. */
const CERTIFICATE_TEXT = /-----BEGIN|^[A-Za-z\d+/=\s]{200,}$/;

export const isFields = (value: unknown): value is Fields =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

function refuse(findings: Findings, property: string, detail: string, fix: string): undefined {
  return findings.error({ property }, problem('CONFIG_INVALID_VALUE', detail, { fix }));
}

/** Converts a certificate to a form that the loader cannot take for a file's path. */
export function inlineCertificate(value: unknown, property: string, findings: Findings): unknown {
  if (value === undefined || value instanceof Uint8Array) return value;
  if (isFields(value) && ['text', 'base64'].includes(Object.keys(value).join())) return value;
  if (typeof value === 'string' && CERTIFICATE_TEXT.test(value)) return { text: value };
  return refuse(
    findings,
    property,
    'This is not a certificate, and a tenant cannot name a file.',
    'Give the certificate itself, as PEM or base64.',
  );
}

/** Expressions and patterns are refused, because compiling them takes time and memory that all tenants share. */
function checkLists(settings: Fields, findings: Findings): void {
  const { requireAttributes: required } = settings;
  const requiredValues = isFields(required) ? Object.values(required).flat() : undefined;
  for (const [name, list] of Object.entries({ ...settings, requireAttributes: requiredValues })) {
    if (!Array.isArray(list)) continue;
    if (list.length > MAX_LIST_LENGTH)
      refuse(findings, `idp.${name}`, `${name} has more than ${MAX_LIST_LENGTH} entries.`, 'Remove some.');
    else if (list.some((item) => isFields(item) && (item.expression ?? item.regexp) !== undefined))
      refuse(
        findings,
        `idp.${name}`,
        'A customer may not set an expression or a pattern.',
        'Rename an attribute with from, and list each scope as a domain.',
      );
  }
}

function checkOverrides(overrides: unknown, findings: Findings): void {
  for (const [name, value] of isFields(overrides) ? Object.entries(overrides) : []) {
    if (value === undefined || FREE_OVERRIDES.includes(name) || (STRICTER_OVERRIDES.includes(name) && value === true))
      continue;
    refuse(
      findings,
      `idp.overrides.${name}`,
      `A customer may not ${STRICTER_OVERRIDES.includes(name) ? 'turn off' : 'set'} ${name}.`,
      'Remove it. The application can set it in the tenant’s sp, or in defaults.',
    );
  }
}

/**
 * Returns the properties of a SamlMetadata from a customer's settings, and reports each one that is not allowed. A null
 * value counts as absent, because that is how a database returns an empty column.
 */
export function customerSettingsOf(idp: unknown, findings: Findings): Fields | undefined {
  if (!isFields(idp))
    return refuse(
      findings,
      'idp',
      'The tenant has no IdP.',
      'Give idp its metadata as xml or url, or its entityId, singleSignOnServiceUrl and certificateFiles.',
    );
  const settings: Record<string, unknown> = {};
  for (const [name, value] of Object.entries(idp)) {
    const property = `idp.${name}`;
    if (value === undefined || value === null) continue;
    if (OTHER_PROPERTIES.includes(name)) settings[name] = value;
    else if (CERTIFICATE_PROPERTIES.includes(name))
      settings[name] = Array.isArray(value)
        ? value.map((item) => inlineCertificate(item, property, findings))
        : inlineCertificate(value, property, findings);
    else
      refuse(
        findings,
        property,
        `A customer may not set ${name}.`,
        `Use only: ${[...OTHER_PROPERTIES, ...CERTIFICATE_PROPERTIES].join(', ')}.`,
      );
  }
  if (isFields(settings.overrides))
    settings.overrides = Object.fromEntries(Object.entries(settings.overrides).filter(([, value]) => value !== null));
  checkLists(settings, findings);
  checkOverrides(settings.overrides, findings);
  return settings;
}
