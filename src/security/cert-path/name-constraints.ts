import { BlockList, isIP, isIPv4 } from 'node:net';
import type * as X509 from '@peculiar/asn1-x509';
import { SignetError } from '../../util/errors.js';
import { parseUrl } from '../../util/urls.js';
import { COST, type WorkBudget } from '../../util/work-budget.js';
import type { Certificate } from '../x509/certificate.js';
import { type DistinguishedName, readName } from '../x509/names.js';
import { x509 } from '../x509/structures.js';

/**
 * A name in a certificate, or the base of a name constraint's subtree (RFC 5280 section 4.2.1.10). `form` is the kind
 * of name, such as dNSName. `value` is empty for a form that Signet cannot compare.
 */
type GeneralName = { form: 'directoryName'; value: DistinguishedName } | { form: string; value: string };

const TEXT_FORMS = ['dNSName', 'rfc822Name', 'uniformResourceIdentifier', 'iPAddress'] as const;
/** Signet cannot compare names of these forms, so it rejects such a name if a CA constrains its form. */
const OPAQUE_FORMS = ['x400Address', 'ediPartyName', 'registeredID'] as const;

function readGeneralName(name: X509.GeneralName): GeneralName {
  if (name.directoryName) return { form: 'directoryName', value: readName(name.directoryName) };
  if (name.otherName) return { form: `otherName ${name.otherName.typeId}`, value: '' };
  const form = TEXT_FORMS.find((candidate) => name[candidate] !== undefined);
  if (form) return { form, value: name[form] ?? '' };
  return { form: OPAQUE_FORMS.find((candidate) => name[candidate] !== undefined) ?? 'unknown', value: '' };
}

function namesOf({ details }: Certificate): GeneralName[] {
  const alternativeNames = details.extension(x509().id_ce_subjectAltName, x509().SubjectAlternativeName) ?? [];
  return [
    ...(details.subject.rdns.length > 0 ? [{ form: 'directoryName' as const, value: details.subject }] : []),
    ...details.subject.emailAddresses.map((value) => ({ form: 'rfc822Name', value })),
    ...Array.from(alternativeNames, readGeneralName),
  ];
}

const normalizeHost = (host: string): string => host.toLowerCase().replace(/\.$/, '');

/**
 * True if the host matches `base`, the name in a constraint. The base ".example.org" matches any subdomain,
 * "example.org" matches only that host, and an empty base matches every host.
 */
function isHostInSubtree(host: string, base: string): boolean {
  return (
    base === '' ||
    (base.startsWith('.')
      ? normalizeHost(host).endsWith(normalizeHost(base))
      : normalizeHost(host) === normalizeHost(base))
  );
}

function isAddressInSubtree(address: string, base: string): boolean | undefined {
  const [network = '', bits] = base.split('/');
  if (!isIP(address) || !isIP(network) || bits === undefined) return undefined;
  if (isIP(address) !== isIP(network)) return false;
  const family = isIPv4(address) ? 'ipv4' : 'ipv6';
  const subnet = new BlockList();
  subnet.addSubnet(network, Number(bits), family);
  return subnet.check(address, family);
}

/**
 * Tests whether a name is inside a constraint's subtree. Returns undefined when the answer cannot be determined, and
 * the caller then treats the name as outside a permitted subtree and inside an excluded subtree.
 */
function isInSubtree(
  { form, value }: GeneralName,
  { value: base }: GeneralName,
  isExcludedSubtree: boolean,
): boolean | undefined {
  // Only a directoryName is not a string. It is inside the subtree if it starts with all of the base's RDNs.
  if (typeof value !== 'string' || typeof base !== 'string') {
    return (
      typeof value !== 'string' &&
      typeof base !== 'string' &&
      base.rdns.every((rdn, index) => rdn === value.rdns[index])
    );
  }
  switch (form) {
    case 'dNSName':
      // A wildcard name such as *.example.org is excluded if it matches an excluded host, such as a.example.org.
      if (isExcludedSubtree && value.startsWith('*.') && isHostInSubtree(base.replace(/^[^.]+/, '*'), value))
        return true;
      // Unlike in the other forms, a dNSName base without a leading dot also matches its subdomains.
      return isHostInSubtree(value, base) || isHostInSubtree(value, `.${base}`);
    case 'rfc822Name': {
      const [mailbox, host, extra] = value.split('@');
      if (host === undefined || extra !== undefined) return undefined;
      const [baseMailbox, baseHost] = base.split('@');
      return baseHost === undefined
        ? isHostInSubtree(host, base)
        : mailbox === baseMailbox && normalizeHost(host) === normalizeHost(baseHost);
    }
    case 'uniformResourceIdentifier': {
      const host = parseUrl(value)?.hostname;
      // A URI constraint names a domain, so it cannot be compared with a URI that has no host or has an IP address.
      return !host || isIP(host) || host.startsWith('[') ? undefined : isHostInSubtree(host, base);
    }
    case 'iPAddress':
      return isAddressInSubtree(value, base);
    default:
      return undefined;
  }
}

/** Throws if any name in the certificate violates the nameConstraints extension of `authority`, a CA above it. */
export function checkNameConstraints(certificate: Certificate, authority: Certificate, budget?: WorkBudget): void {
  const constraints = authority.details.extension(x509().id_ce_nameConstraints, x509().NameConstraints);
  if (!constraints) return;
  const step = 'checking name constraints';
  budget?.spend((certificate.der.length + authority.der.length) * COST.certificateByte, step);
  const bases = (subtrees: X509.GeneralSubtree[] = []): GeneralName[] =>
    Array.from(subtrees, ({ base }) => readGeneralName(base));
  const permitted = bases(constraints.permittedSubtrees);
  const excluded = bases(constraints.excludedSubtrees);
  for (const name of namesOf(certificate)) {
    // These forms cost more, because each comparison parses a URI or builds a subnet.
    const weight = name.form === 'uniformResourceIdentifier' || name.form === 'iPAddress' ? 20 : 1;
    budget?.spend((permitted.length + excluded.length) * weight * COST.nameConstraintPair, step);
    const permittedOfSameForm = permitted.filter(({ form }) => form === name.form);
    const isOutside =
      permittedOfSameForm.length > 0 && !permittedOfSameForm.some((base) => isInSubtree(name, base, false) === true);
    if (!isOutside && !excluded.some((base) => base.form === name.form && isInSubtree(name, base, true) !== false))
      continue;
    const text = typeof name.value === 'string' ? name.value : name.value.text;
    const rule = `the name constraints of "${authority.summary.subject}" ${isOutside ? 'do not permit' : 'exclude'}`;
    throw new SignetError(
      'CERTIFICATE_NAME_CONSTRAINT',
      `${certificate.label} has the ${name.form} "${text}", which ${rule}.`,
    );
  }
}
