import { SignetError } from '../../util/errors.js';
import { groupBy } from '../../util/group-by.js';
import type { Certificate } from '../x509/certificate.js';
import { x509 } from '../x509/structures.js';

/** The inputs of RFC 5280 section 6.1.1. */
export interface PolicyInputs {
  /** The acceptable policy OIDs. By default any policy is acceptable. */
  readonly policies?: readonly string[];
  readonly requireExplicitPolicy?: boolean;
  readonly inhibitPolicyMapping?: boolean;
  readonly inhibitAnyPolicy?: boolean;
}

export const OID = /^[012](\.(0|[1-9]\d*))+$/;

const ANY_POLICY = '2.5.29.32.0';
/** The limit on the policies, and on the mappings, in one certificate. */
const MAX_ITEMS = 256;

/**
 * A node of the policy graph of RFC 9618, which has one node for each policy at each depth. The graph is used in place
 * of RFC 5280's policy tree, which can grow exponentially.
 */
interface PolicyNode {
  readonly policy: string;
  /** RFC 5280's expected_policy_set: the policies in the next certificate that satisfy this policy. */
  expected: readonly string[];
  readonly parents: readonly PolicyNode[];
}

/** The nodes at one depth of the policy graph, by policy OID. */
type Level = Map<string, PolicyNode>;

function boundedListIn<T>(certificate: Certificate, id: string, type: new () => T[]): T[] | undefined {
  const items = certificate.details.extension(id, type);
  if (!items || items.length <= MAX_ITEMS) return items && Array.from(items);
  throw new SignetError(
    'CERTIFICATE_POLICY_UNSUPPORTED',
    `${certificate.label} has more than ${MAX_ITEMS} policies or mappings.`,
  );
}

export const policiesIn = (certificate: Certificate): string[] | undefined =>
  boundedListIn(certificate, x509().id_ce_certificatePolicies, x509().CertificatePolicies)?.map(
    ({ policyIdentifier }) => policyIdentifier,
  );

/**
 * Reads a SkipCerts value from the content bytes of its INTEGER. The value says how many more certificates may follow
 * before a constraint applies. An absent value gives Infinity, so that the constraint never applies.
 */
function readSkipCerts(encoded: ArrayBuffer | undefined, { label }: Certificate): number {
  if (!encoded) return Infinity;
  const bytes = Buffer.from(encoded);
  if (bytes.length === 0 || bytes.readInt8(0) < 0)
    throw new SignetError('CERTIFICATE_MALFORMED', `${label} has a policy constraint that is no count.`);
  return bytes.reduce((sum, byte) => sum * 256 + byte, 0);
}

/** Builds the graph's next level from the policies of the next certificate (RFC 5280 section 6.1.3 d). */
function nextLevel(parentLevel: Level, policies: readonly string[], allowsAnyPolicy: boolean): Level {
  const parentsByExpectedPolicy = groupBy(parentLevel.values(), ({ expected }) => [...expected]);
  const level = new Map<string, PolicyNode>();
  const anyPolicyNode = parentLevel.get(ANY_POLICY);
  const add = (policy: string, parents: readonly PolicyNode[] | undefined): unknown =>
    parents && level.set(policy, { policy, expected: [policy], parents });
  for (const policy of policies)
    if (policy !== ANY_POLICY) add(policy, parentsByExpectedPolicy.get(policy) ?? (anyPolicyNode && [anyPolicyNode]));
  if (allowsAnyPolicy && policies.includes(ANY_POLICY))
    for (const [policy, parents] of parentsByExpectedPolicy) if (!level.has(policy)) add(policy, parents);
  return level;
}

/**
 * Applies the certificate's policy mappings to its level (section 6.1.4 a and b). If mapping is inhibited, each mapped
 * policy is removed instead.
 */
function applyMappings(level: Level, certificate: Certificate, isMappingAllowed: boolean): void {
  const mappings = boundedListIn(certificate, x509().id_ce_policyMappings, x509().PolicyMappings) ?? [];
  if (
    mappings.some(({ issuerDomainPolicy: from, subjectDomainPolicy: to }) => from === ANY_POLICY || to === ANY_POLICY)
  )
    throw new SignetError('CERTIFICATE_POLICY_UNMET', `${certificate.label} maps anyPolicy, which RFC 5280 forbids.`);
  for (const [policy, policyMappings] of groupBy(mappings, ({ issuerDomainPolicy }) => [issuerDomainPolicy])) {
    const parents = (level.get(policy) ?? level.get(ANY_POLICY))?.parents;
    if (!isMappingAllowed) level.delete(policy);
    else if (parents)
      level.set(policy, {
        policy,
        parents,
        expected: [...new Set(policyMappings.map((mapping) => mapping.subjectDomainPolicy))],
      });
  }
}

/**
 * Section 6.1.5 g: returns the valid policies, with the OIDs that they have before any policy mapping. Those are the
 * nodes whose parent is anyPolicy. The loop walks up from the last level, so only nodes that lead to that level count.
 */
function validPolicies(lastLevel: Level): Set<string> {
  const found = new Set<string>(lastLevel.has(ANY_POLICY) ? [ANY_POLICY] : []);
  const reached = new Set(lastLevel.values());
  for (const { policy, parents } of reached) {
    if (policy !== ANY_POLICY && parents.some((parent) => parent.policy === ANY_POLICY)) found.add(policy);
    for (const parent of parents) reached.add(parent);
  }
  return found;
}

/**
 * One of RFC 5280's counters: how many more certificates may follow before a constraint applies, and which certificate
 * set it.
 */
class Countdown {
  remaining: number;
  setBy = 'the settings';

  constructor(appliesAtOnce: boolean | undefined) {
    this.remaining = appliesAtOnce ? 0 : Infinity;
  }

  decrement(): void {
    this.remaining = Math.max(0, this.remaining - 1);
  }

  limitTo(count: number, { summary }: Certificate): void {
    if (count < this.remaining) [this.remaining, this.setBy] = [count, `"${summary.subject}"`];
  }
}

/**
 * Returns the acceptable policies that are valid for a path from the signer to the anchor. It throws if a policy is
 * required and none is valid. The anchor's constraints apply, but its own policies and mappings do not.
 */
export function checkPolicies(path: readonly Certificate[], inputs: PolicyInputs): string[] {
  const [explicitPolicyCountdown, mappingCountdown, anyPolicyCountdown] = [
    inputs.requireExplicitPolicy,
    inputs.inhibitPolicyMapping,
    inputs.inhibitAnyPolicy,
  ].map((flag) => new Countdown(flag)) as [Countdown, Countdown, Countdown];
  let level: Level = new Map([[ANY_POLICY, { policy: ANY_POLICY, expected: [ANY_POLICY], parents: [] }]]);
  // This records why the graph first became empty. That is an error only if an explicit policy turns out to be
  // required.
  let violation: string | undefined;
  // The loop runs from the anchor to the signer, which is at index 0.
  for (const [pathIndex, certificate] of [...path.entries()].reverse()) {
    const { details, label } = certificate;
    const isAnchor = pathIndex === path.length - 1;
    // A self-issued intermediate certificate does not decrement the counters, and may always use anyPolicy.
    const isCounted = pathIndex === 0 || details.subject.id !== details.issuer.id;
    if (!isAnchor) {
      const policies = policiesIn(certificate);
      const isInhibited = anyPolicyCountdown.remaining === 0 && isCounted;
      level = nextLevel(level, policies ?? [], !isInhibited);
      if (level.size === 0)
        violation ??= !policies
          ? `${label} has no certificatePolicies`
          : `${label} has ${isInhibited && policies.includes(ANY_POLICY) ? `anyPolicy, which ${anyPolicyCountdown.setBy} inhibited, and ` : ''}no policy that its issuers allow`;
      if (pathIndex > 0) applyMappings(level, certificate, mappingCountdown.remaining > 0);
      if (level.size === 0) violation ??= `${label} maps its policies, which ${mappingCountdown.setBy} inhibited`;
      for (const countdown of isCounted ? [explicitPolicyCountdown, mappingCountdown, anyPolicyCountdown] : [])
        countdown.decrement();
    }
    const constraints = details.extension(x509().id_ce_policyConstraints, x509().PolicyConstraints);
    explicitPolicyCountdown.limitTo(readSkipCerts(constraints?.requireExplicitPolicy, certificate), certificate);
    mappingCountdown.limitTo(readSkipCerts(constraints?.inhibitPolicyMapping, certificate), certificate);
    anyPolicyCountdown.limitTo(
      readSkipCerts(details.extension(x509().id_ce_inhibitAnyPolicy, x509().InhibitAnyPolicy)?.value, certificate),
      certificate,
    );
  }
  const valid = validPolicies(level);
  const { policies: wanted = [ANY_POLICY] } = inputs;
  const acceptable = wanted.includes(ANY_POLICY)
    ? [...valid]
    : wanted.filter((policy) => valid.has(policy) || valid.has(ANY_POLICY));
  if (acceptable.length > 0 || explicitPolicyCountdown.remaining > 0) return acceptable;
  const reason = violation ?? `${path[0]?.label} has no acceptable policy`;
  throw new SignetError(
    'CERTIFICATE_POLICY_UNMET',
    `${reason}, and an explicit policy is required by ${explicitPolicyCountdown.setBy}.`,
    {
      expected: wanted.includes(ANY_POLICY) ? 'any one policy' : wanted.join(' or '),
      received: [...valid].join(', ') || 'none',
    },
  );
}
