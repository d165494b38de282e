import { SignetError } from './errors.js';

const KiB = 1024;
const MiB = 1024 * KiB;

/** Each limit's default `value`, and in `of` a description that completes the phrase "The limit on the ...". */
export const LIMITS = {
  messageBytes: { value: 2 * MiB, of: 'size of a message, decoded and inflated, in bytes' },
  elementDepth: { value: 64, of: 'element depth' },
  attributesPerElement: { value: 256, of: 'number of attributes or namespace declarations on one element' },
  messageNodes: { value: 120_000, of: 'number of elements, attributes and comments in a message' },
  requestWorkPercent: {
    value: 100,
    of: 'work that one request may cause in all, in percent of a budget that suffices for messageBytes of usual attributes',
  },
  keyInfoCertificates: { value: 10, of: 'number of certificates in one KeyInfo' },
  encryptedKeys: { value: 8, of: 'number of encrypted keys in one message' },
  assertions: { value: 8, of: 'number of assertions in one Response' },
  sessionIndexes: { value: 100, of: 'number of SessionIndexes in one message' },
  identityBytes: { value: 2 * MiB, of: 'size of the identity that one login stores, attributes included, in bytes' },
  relayStateBytes: { value: 4 * KiB, of: 'size of RelayState, in bytes' },
  metadataBytes: { value: 128 * MiB, of: 'size of one metadata document, in bytes' },
  entityMetadataBytes: {
    value: 4 * MiB,
    of: 'size of one entity’s metadata, in bytes: from an mdqUrl, from a URL whose first copy held one entity, or in an aggregate',
  },
  identityHeaderBytes: { value: 96 * KiB, of: 'size of the identity headers from /auth, in bytes' },
  pendingLoginSeconds: { value: 900, of: 'time that a login or logout may take from start to finish, in seconds' },
  pendingLoginBytes: {
    value: 64 * MiB,
    of: 'store space for logins in progress, in bytes; when it is full, the largest consumer’s oldest records are evicted',
  },
  sessionBytes: {
    value: 512 * MiB,
    of: 'store space for sessions, in bytes; when it is full, the largest consumer’s oldest records are evicted',
  },
  nameIdBytes: {
    value: 128 * MiB,
    of: 'store space for issued NameIDs, consents and known browsers, in bytes; when it is full, the largest consumer’s oldest records are evicted',
  },
  replayBytes: {
    value: 128 * MiB,
    of: 'store space for replay records, in bytes; a peer that has used up its quota is refused',
  },
  requestSeconds: { value: 30, of: 'time to receive one HTTP request, in seconds' },
  soapSeconds: { value: 5, of: 'time for one outbound SOAP call, in seconds' },
  oidcSeconds: { value: 10, of: 'time for one call to an OpenID provider, in seconds' },
  appSeconds: { value: 30, of: 'time for one call to a function of the application that embeds Signet, in seconds' },
  metadataFetchSeconds: { value: 60, of: 'time to fetch one metadata document, in seconds' },
  metadataQuerySeconds: { value: 5, of: 'time for one look-up at an mdqUrl, in seconds' },
  revocationSeconds: { value: 10, of: 'time to fetch one CRL or OCSP answer, in seconds' },
  crlBytes: { value: 64 * MiB, of: 'size of one fetched CRL, in bytes' },
  ocspBytes: { value: 64 * KiB, of: 'size of one OCSP answer, in bytes' },
  revocationAnswers: {
    value: 1000,
    of: 'number of CRLs and OCSP answers that are kept current for the peers of one set of anchors',
  },
  hsmSeconds: { value: 10, of: 'time to wait for an HSM’s answer before reconnecting, in seconds' },
  queriedEntities: { value: 5000, of: 'number of entities that are kept from one mdqUrl, in memory and on disk' },
};

export type LimitName = keyof typeof LIMITS;
export type Limits = Readonly<Record<LimitName, number>>;

export const DEFAULT_LIMITS = Object.fromEntries(
  Object.entries(LIMITS).map(([name, { value }]) => [name, value]),
) as Limits;

/**
 * Returns the error for an exceeded limit. `measure` completes the phrase "The limit on the ...". The call to `telling`
 * appends that sentence to the general message that the sender of the request sees.
 */
export function limitExceeded(limits: Limits, name: LimitName, measure = LIMITS[name].of): SignetError {
  const note = `The limit on the ${measure} is set by limits.${name} (${limits[name]}).`;
  return new SignetError('LIMIT_EXCEEDED', note, { fix: `Send less, or raise Server.limits.${name}.` }).telling(note);
}

export function enforceLimit(limits: Limits, name: LimitName, amount: number): void {
  if (amount > limits[name]) throw limitExceeded(limits, name);
}
