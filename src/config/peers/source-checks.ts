import type { Peer } from '../../federation/peers/peer.js';
import { RANK, rankOf } from '../../federation/peers/rank.js';
import { candidatesFrom, isAggregate, type PeerSource, reservedEntityIds } from '../../federation/peers/source.js';
import { assertionSignatureRequirement } from '../../saml/inbound/signature-policy.js';
import type { RequestedContext } from '../../saml/parts/authn-context.js';
import { levelsAbove } from '../../saml/parts/context-orders.js';
import { problem } from '../../util/errors.js';
import { settingProblems } from '../checks/settings.js';
import type { EndpointPlan } from '../endpoint-plan.js';
import type { Findings } from '../reading/findings.js';
import { SourceFindings, WARNINGS_SHOWN } from './source-findings.js';
import type { DeclaredSource } from './sources.js';

/** These properties have an effect only while certPathValidationEnabled is on. */
const PATH_VALIDATION_PROPERTIES = ['crlFiles', 'crlUrls', 'revocation', 'certificatePolicies'] as const;

/** True if the first request lists a class that is weaker than every class of the second. */
const asksForLess = (request?: RequestedContext, other?: RequestedContext, order?: readonly string[]): boolean =>
  request?.classes.some((name) => other?.classes.every((wanted) => levelsAbove(name, wanted, order) < 0)) ?? false;

/**
 * Checks the endpoint's settings with the overrides of one metadata source applied. A problem that the endpoint has
 * without the overrides is skipped, because it is reported at the endpoint.
 *
 * In this file, a source comes in two forms: DeclaredSource is the SamlMetadata object, and PeerSource is that source
 * as one endpoint uses it. `remote` is set for a metadata URL, and `query` for an MDQ service.
 */
function checkOverrides(
  plan: EndpointPlan,
  { declared, template, remote, query }: DeclaredSource,
  { settings, document }: PeerSource,
  peers: readonly Peer[],
  findings: Findings,
): void {
  const { endpoint } = plan;
  for (const property of settings.certPathValidationEnabled ? [] : PATH_VALIDATION_PROPERTIES) {
    if (!declared.value[property]?.length) continue;
    const detail = `${property} would be ignored, because "${endpoint.key}" has certPathValidationEnabled off for this peer.`;
    const fix = `Set certPathValidationEnabled to true${query ? ', with signerSubjects' : ''}, or remove ${property}.`;
    declared.error(findings, [property], 'CONFIG_CONFLICT', detail, { fix });
  }
  // A source without overrides shares the endpoint's settings object.
  if (settings === endpoint.settings && !template) return;
  if (asksForLess(settings.requestedAuthnContext, endpoint.settings.requestedAuthnContext, settings.authnContextOrder))
    declared.warn(
      findings,
      ['overrides', 'requestedAuthnContext'],
      'PEER_MISMATCH',
      `This peer’s overrides ask for a weaker AuthnContext than "${endpoint.key}" does.`,
      { fix: 'Remove the override, unless this IdP’s users may log in at the lower level.' },
    );
  const endpointTemplates = plan.templates?.login ?? [];
  const endpointMessages = new Set(
    [...settingProblems(endpoint.settings, plan, endpointTemplates)].map(({ problem }) => problem.message),
  );
  const peerTemplates =
    peers.length > 0 ? [...new Set(peers.flatMap(({ templates }) => templates?.login ?? []))] : endpointTemplates;
  for (const { property, problem, isError } of settingProblems(
    settings,
    plan,
    template && plan.templates ? [template] : peerTemplates,
  )) {
    if (endpointMessages.has(problem.message)) continue;
    const place = declared.json.place(property in declared.value.overrides ? ['overrides', property] : ['overrides']);
    // An error at signResponseMessages means that neither the Response nor the Assertion would be signed. If fetched
    // metadata decides which templates apply, the error is not fatal and the IdP signs the Assertion anyway, because a
    // metadata publisher must not be able to stop Signet from starting.
    const causedByPublisher = property === 'signResponseMessages' && remote && document && !template;
    findings[!isError ? 'warn' : causedByPublisher ? 'nonFatalError' : 'error'](place, problem);
  }
}

/** Reports a source that has no entity in the role that the endpoint needs. */
function checkRole(
  { endpoint }: EndpointPlan,
  { declared, sourceProperty, remote }: DeclaredSource,
  source: PeerSource,
  findings: Findings,
): void {
  if (!source.document || candidatesFrom(source, endpoint.role === 'idp' ? 'sp' : 'idp').length > 0) return;
  // An SP endpoint can be the discovery service of other SPs, so a source with such SPs is useful too.
  if (endpoint.role === 'sp' && candidatesFrom(source, 'sp').some(({ metadata }) => metadata.discoveryResponses))
    return;
  const detail = `The metadata describes no usable ${endpoint.role === 'idp' ? 'SP' : 'IdP'}, so it is of no use to "${endpoint.key}".`;
  declared[remote ? 'warn' : 'error'](findings, [sourceProperty], 'METADATA_INVALID', detail, {
    fix: 'An IdP’s peers are SPs, and an SP’s are IdPs. Check which metadata this is.',
  });
}

/** These properties describe one peer, and an aggregate would apply them to all of its members. */
const SINGLE_ENTITY_PROPERTIES = [
  'certificateFiles',
  'encryptionCertificateFile',
  'displayName',
  'logoFile',
  'loginUrl',
  'domains',
] as const;

/** Reports properties that describe one peer, if the source can supply several. */
function checkOneEntity(
  { declared, query }: DeclaredSource,
  { document, entityIds }: PeerSource,
  sourceFindings: SourceFindings,
): void {
  // An MDQ service can supply any number of entities, unless entityIds limits it.
  const count = query ? (entityIds?.length ?? Infinity) : (document?.entities.length ?? 0);
  for (const property of SINGLE_ENTITY_PROPERTIES) {
    if (declared.value[property] === undefined) continue;
    if (query && /certificateFile/i.test(property))
      sourceFindings.error(
        [property],
        problem('CONFIG_CONFLICT', `${property} is not for an mdqUrl.`, {
          fix: 'Give that peer a SamlMetadata of its own.',
        }),
      );
    if (count <= 1) continue;
    const detail = `${property} is for one entity, but the metadata gives ${query ? 'more' : count}.`;
    sourceFindings.error([property], problem('CONFIG_CONFLICT', detail, { fix: 'Name that entity in entityIds.' }));
  }
}

/**
 * Warns if a source that describes only SPs has `attributes` rules. They apply to what an IdP sends to Signet, but an
 * admin might expect them to restrict what the SP gets.
 */
function checkAttributeRules(
  { endpoint }: EndpointPlan,
  { declared, sourceProperty }: DeclaredSource,
  source: PeerSource,
  findings: Findings,
): void {
  const mightDescribeIdp =
    sourceProperty === 'endpointId' || !source.document || candidatesFrom(source, 'idp').length > 0;
  if (endpoint.role === 'idp' && declared.value.attributes.length > 0 && !mightDescribeIdp)
    declared.warn(
      findings,
      ['attributes'],
      'CONFIG_CONFLICT',
      'These rules are for what an IdP sends, and this is an SP.',
      {
        fix: 'Move them to the attributes of its template.',
      },
    );
}

function checkSecondFactor(
  { endpoint }: EndpointPlan,
  { declared, sourceProperty }: DeclaredSource,
  source: PeerSource,
  findings: Findings,
): void {
  if (!declared.value.requireSecondFactor) return;
  const conflict = (detail: string, fix: string): undefined =>
    declared.error(findings, ['requireSecondFactor'], 'CONFIG_CONFLICT', detail, { fix });
  if (endpoint.role === 'idp' && !endpoint.secondFactor && endpoint.users.takesOnlyPasswords)
    conflict(
      `Nobody could log in to this SP, because "${endpoint.key}" has no secondFactor.`,
      'Set secondFactor on that IdP.',
    );
  if (
    endpoint.role === 'sp' &&
    sourceProperty !== 'url' &&
    source.document &&
    candidatesFrom(source, 'sp').length === 0
  )
    conflict(
      'requireSecondFactor is for an SP, and this peer is an IdP.',
      `Ask for https://refeds.org/profile/mfa in the requestedAuthnContext of "${endpoint.key}".`,
    );
}

/** Warns if allowUnsignedLogout has no effect, because another setting requires every LogoutRequest to be signed. */
function checkUnsignedLogout(
  { endpoint }: EndpointPlan,
  { declared }: DeclaredSource,
  { settings, rules }: PeerSource,
  findings: Findings,
): void {
  const policyRequiresSignatures = settings.signatureValidationPolicy === 'required';
  if (!rules.allowUnsignedLogout || !(policyRequiresSignatures || settings.wantRequestMessagesSigned)) return;
  const relaxed = { ...settings, signatureValidationPolicy: 'optional' } as const;
  const suggestedOverrides = {
    signatureValidationPolicy: policyRequiresSignatures ? 'optional' : undefined,
    wantRequestMessagesSigned: settings.wantRequestMessagesSigned ? false : undefined,
    // If the relaxed policy would let an SP accept unsigned logins, the suggestion also requires signed assertions.
    wantAssertionsSigned:
      (policyRequiresSignatures &&
        endpoint.role === 'sp' &&
        assertionSignatureRequirement({ settings: relaxed }) === 'none') ||
      undefined,
  };
  const reason = policyRequiresSignatures
    ? 'signatureValidationPolicy is "required"'
    : 'wantRequestMessagesSigned is on';
  declared.warn(
    findings,
    ['allowUnsignedLogout'],
    'SETTING_INEFFECTIVE',
    `allowUnsignedLogout does nothing here, because ${reason}.`,
    {
      fix: `Add "overrides": ${JSON.stringify(suggestedOverrides)}.`,
    },
  );
}

/**
 * Warns about an unpinned source: a metadata URL whose publisher can choose the entity IDs, because the admin has not
 * listed them in `entityIds` and the document is not a signed aggregate.
 */
function warnIfUnpinned({ declared }: DeclaredSource, source: PeerSource, findings: Findings): void {
  if (!source.document || rankOf(source) !== RANK.unpinned) return;
  const entityIds = reservedEntityIds(source);
  const detail = isAggregate(source)
    ? 'The aggregate is not signed and has no entityIds, so its publisher can add any entity that no other source has.'
    : `Only the first fetched copy of this metadata, which is kept in metadataCacheDirectory, ties this URL to ${entityIds[0]}.`;
  const fix =
    entityIds.length > WARNINGS_SHOWN
      ? 'Set signerCertificateFile, or list the entities that you need in entityIds.'
      : `Add "entityIds": ${JSON.stringify(entityIds)}.`;
  declared.warn(findings, ['url'], 'ENTITY_ID_UNPINNED', detail, { fix });
}

/** Warns if an SP's users cannot choose the IdPs of an MDQ service, which does not list its entities. */
function warnIfUnlisted({ endpoint }: EndpointPlan, { declared, query }: DeclaredSource, findings: Findings): void {
  if (endpoint.role !== 'sp' || !query || endpoint.discoveryUrl || declared.value.entityIds) return;
  const detail = `A query service cannot be listed, so users of "${endpoint.key}" cannot choose its IdPs.`;
  declared.warn(findings, ['mdqUrl'], 'SETTING_INEFFECTIVE', detail, {
    fix: 'Set discoveryUrl to the federation’s discovery service, list the IdPs in entityIds, or link to /login?idp=.',
  });
}

/** Checks one SamlMetadata object as one endpoint uses it. `peers` are the endpoint's peers from that object. */
export function checkSource(
  plan: EndpointPlan,
  declared: DeclaredSource,
  source: PeerSource,
  peers: readonly Peer[],
  findings: Findings,
): void {
  checkRole(plan, declared, source, findings);
  checkOverrides(plan, declared, source, peers, findings);
  checkAttributeRules(plan, declared, source, findings);
  checkSecondFactor(plan, declared, source, findings);
  checkUnsignedLogout(plan, declared, source, findings);
  warnIfUnpinned(declared, source, findings);
  warnIfUnlisted(plan, declared, findings);
  checkOneEntity(declared, source, new SourceFindings(declared, findings));
}
