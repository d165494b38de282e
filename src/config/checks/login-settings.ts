import type { PeerSettings } from '../../federation/peers/settings.js';
import { ACS_INDEXES } from '../../saml/federation-metadata/document.js';
import { attributeSetsOf } from '../../saml/federation-metadata/extensions.js';
import { type Problem, problem } from '../../util/errors.js';
import type { EndpointWithoutPeers } from '../endpoint-plan.js';

/**
 * Yields warnings about an SP's `authnRequest` and `strictResponses`. An index that is not published is no error,
 * because an IdP may have metadata that was written by hand.
 */
export function* loginSettingWarnings(
  { authnRequest = {}, ...settings }: PeerSettings,
  { key, publish, responseBindings }: EndpointWithoutPeers,
): Generator<[property: keyof PeerSettings, warning: Problem]> {
  const { attributeConsumingServiceIndex: setIndex, assertionConsumerServiceIndex: acsIndex } = authnRequest;
  const { responseBinding, allowUnsolicitedResponses } = settings;
  const mismatch = (detail: string, fix: string): [keyof PeerSettings, Problem] => [
    'authnRequest',
    problem('CONFIG_CONFLICT', detail, { fix }),
  ];
  if (setIndex !== undefined && !(publish && attributeSetsOf(publish).some(({ index }) => index === setIndex)))
    yield mismatch(
      `attributeConsumingServiceIndex is ${setIndex}, but "${key}" publishes no attribute set with that index.`,
      'List the attributes in its publish.attributeSets.',
    );
  const bindings = responseBinding ? [responseBinding] : responseBindings.filter((binding) => binding !== 'PAOS');
  if (acsIndex !== undefined && !bindings.some((binding) => ACS_INDEXES[binding] === String(acsIndex)))
    yield mismatch(
      `assertionConsumerServiceIndex is ${acsIndex}, but "${key}" publishes no ${bindings.join(' or ')} ACS with that index.`,
      'Write 0 for HTTP-POST, or 1 for Artifact.',
    );
  if (!allowUnsolicitedResponses) return;
  const ineffective = (detail: string): [keyof PeerSettings, Problem] => [
    'allowUnsolicitedResponses',
    problem('SETTING_INEFFECTIVE', detail, { fix: 'Set allowUnsolicitedResponses to false.' }),
  ];
  if (settings.strictResponses)
    yield ineffective('allowUnsolicitedResponses does nothing, because strictResponses requires InResponseTo.');
  else if (authnRequest.forceAuthn)
    yield ineffective('authnRequest.forceAuthn does not hold for an unsolicited Response, which has no request.');
}
