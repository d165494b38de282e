import { BlockList, isIP, isIPv4 } from 'node:net';
import * as x509 from '@peculiar/asn1-x509';
import { SignetError } from '../../util/errors.js';
import { parseUrl } from '../../util/urls.js';
import { COST, type WorkBudget } from '../../util/work-budget.js';
import type { Certificate } from '../x509/certificate.js';
import { type DistinguishedName, readName } from '../x509/names.js';

/** RFC 5280 section 4.2.1.10. */
type GeneralName = { form: 'directoryName'; value: DistinguishedName } | { form: string; value: string };

const TEXT_FORMS = ['dNSName', 'rfc822Name', 'uniformResourceIdentifier', 'iPAddress'] as const;
const OPAQUE_FORMS = ['x400Address', 'ediPartyName', 'registeredID'] as const;

function readGeneralName(name: x509.GeneralName): GeneralName {
  if (name.directoryName) return { form: 'directoryName', value: readName(name.directoryName) };
  if (name.otherName) return { form: `otherName ${name.otherName.typeId}`, value: '' };
  const form = TEXT_FORMS.find((candidate) => name[candidate] !== undefined);
  if (form) return { form, value: name[form] ?? '' };
  return { form: OPAQUE_FORMS.find((candidate) => name[candidate] !== undefined) ?? 'unknown', value: '' };
}

function namesOf({ details }: Certificate): GeneralName[] {
  const alternatives = details.extension(x509.id_ce_subjectAltName, x509.SubjectAlternativeName) ?? [];
  return [
    ...(details.subject.rdns.length > 0 ? [{ form: 'directoryName' as const, value: details.subject }] : []),
    ...details.subject.emailAddresses.map((value) => ({ form: 'rfc822Name', value })),
    ...Array.from(alternatives, readGeneralName),
  ];
}

const normalizeHost = (host: string): string => host.toLowerCase().replace(/\.$/, '');

/** A constraint with a leading dot matches any subdomain. One without matches only that host. */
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

/** Returns undefined when the answer cannot be determined, which the caller treats as a violation. */
function isInSubtree(
  { form, value }: GeneralName,
  { value: base }: GeneralName,
  excluding: boolean,
): boolean | undefined {
  if (typeof value !== 'string' || typeof base !== 'string') {
    return (
      typeof value !== 'string' && typeof base !== 'string' && base.rdns.every((rdn, at) => rdn === value.rdns[at])
    );
  }
  switch (form) {
    case 'dNSName':
      // A wildcard name also covers an excluded host that is one label below it.
      if (excluding && value.startsWith('*.') && isHostInSubtree(base.replace(/^[^.]+/, '*'), value)) return true;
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
      return !host || isIP(host) || host.startsWith('[') ? undefined : isHostInSubtree(host, base);
    }
    case 'iPAddress':
      return isAddressInSubtree(value, base);
    default:
      return undefined;
  }
}

export function checkNameConstraints(certificate: Certificate, authority: Certificate, budget?: WorkBudget): void {
  const constraints = authority.details.extension(x509.id_ce_nameConstraints, x509.NameConstraints);
  if (!constraints) return;
  const step = 'checking name constraints';
  budget?.spend((certificate.der.length + authority.der.length) * COST.certificateByte, step);
  const bases = (subtrees: x509.GeneralSubtree[] = []): GeneralName[] =>
    Array.from(subtrees, ({ base }) => readGeneralName(base));
  const permitted = bases(constraints.permittedSubtrees);
  const excluded = bases(constraints.excludedSubtrees);
  for (const name of namesOf(certificate)) {
    // These forms cost more, because each comparison parses a URI or builds a subnet.
    const weight = name.form === 'uniformResourceIdentifier' || name.form === 'iPAddress' ? 20 : 1;
    budget?.spend((permitted.length + excluded.length) * weight * COST.nameConstraintPair, step);
    const allowed = permitted.filter(({ form }) => form === name.form);
    const outside = allowed.length > 0 && !allowed.some((base) => isInSubtree(name, base, false) === true);
    if (!outside && !excluded.some((base) => base.form === name.form && isInSubtree(name, base, true) !== false))
      continue;
    const text = typeof name.value === 'string' ? name.value : name.value.text;
    const rule = `the name constraints of "${authority.summary.subject}" ${outside ? 'do not permit' : 'exclude'}`;
    throw new SignetError(
      'CERTIFICATE_NAME_CONSTRAINT',
      `${certificate.label} has the ${name.form} "${text}", which ${rule}.`,
    );
  }
}
