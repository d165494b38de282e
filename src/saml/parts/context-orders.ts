export const OASIS_CLASS_PREFIX = 'urn:oasis:names:tc:SAML:2.0:ac:classes:';

export const REFEDS_MFA = 'https://refeds.org/profile/mfa';
/** The classes that say only that a login had two factors. */
export const MULTI_FACTOR: readonly string[] = [REFEDS_MFA, 'http://schemas.microsoft.com/claims/multipleauthn'];
/** The Phishing-Resistant MFA class of the REFEDS MFA Profile 2.0. */
export const PHISHING_RESISTANT = `${REFEDS_MFA}/phr`;

/** An order is a list of levels, from weakest to strongest. Each level is a list of classes. */
type Order = readonly (readonly string[])[];

const levels = (prefix: string, ...names: string[]): Order => names.map((name) => [prefix + name]);
const oasisLevel = (...names: string[]): string[] => names.map((name) => OASIS_CLASS_PREFIX + name);

const UP_TO_PASSWORD: Order = [
  oasisLevel('unspecified'),
  oasisLevel('InternetProtocol', 'PreviousSession'),
  oasisLevel('Password'),
  oasisLevel('PasswordProtectedTransport'),
];

const BUILT_IN_ORDERS: Readonly<Record<string, Order>> = {
  general: [
    ...UP_TO_PASSWORD,
    oasisLevel('X509', 'TLSClient', 'Kerberos', 'TimeSyncToken'),
    MULTI_FACTOR,
    [PHISHING_RESISTANT],
  ],
  // DigiD names its levels with OASIS classes, and its lowest is PasswordProtectedTransport. The three above that are
  // in no other order, because two arbitrary factors are neither stronger nor weaker than a smart card.
  digid: [...UP_TO_PASSWORD, ...levels(OASIS_CLASS_PREFIX, 'MobileTwoFactorContract', 'Smartcard', 'SmartcardPKI')],
  spid: levels('https://www.spid.gov.it/SpidL', '1', '2', '3'),
  eidas: levels('http://eidas.europa.eu/LoA/', 'low', 'substantial', 'high'),
  stork: levels('http://www.stork.gov.eu/1.0/citizenQAALevel/', '1', '2', '3', '4'),
  nsis: levels('https://data.gov.dk/concept/core/nsis/loa/', 'Low', 'Substantial', 'High'),
};

/**
 * Returns how many levels `actual` is above `wanted`. If no order has both, the result is NaN, which makes every
 * comparison false. A class in `configuredOrder` belongs to that order alone.
 */
export function levelsAbove(actual: string, wanted: string, configuredOrder: readonly string[] = []): number {
  const isConfigured = configuredOrder.includes(actual) || configuredOrder.includes(wanted);
  for (const order of isConfigured ? [levels('', ...configuredOrder)] : Object.values(BUILT_IN_ORDERS)) {
    const actualLevel = order.findIndex((level) => level.includes(actual));
    const wantedLevel = order.findIndex((level) => level.includes(wanted));
    if (actualLevel >= 0 && wantedLevel >= 0) return actualLevel - wantedLevel;
  }
  return NaN;
}
