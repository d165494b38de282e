import type { AnyEndpoint } from '../../config/model.js';
import { displayNameOf, hasCurrentMetadata, type Peer } from '../../federation/peers/peer.js';
import type { PeerSettings } from '../../federation/peers/settings.js';
import { type Html, html, type HtmlContent } from '../pages/html.js';
import { definitionList, type Page } from '../pages/layout.js';
import { connectionSection } from './connection.js';
import { consolePage, instant, truncationNote, searchForm, statusLabel } from './parts.js';

const PEERS_SHOWN = 50;

/** For each role of an endpoint, the settings that are not shown, because they apply only to the other role. */
const SETTINGS_HIDDEN_FOR_ROLE = {
  idp: [
    'wantAssertionsSigned',
    'wantResponsesSigned',
    'sendScoping',
    'sendNameIdPolicy',
    'enforceAssertionEncryption',
    'allowUnsolicitedResponses',
  ],
  sp: ['wantRequestMessagesSigned', 'encryptAssertions', 'encryptAttributeStatements', 'signSamlAssertion'],
};

const commaList = (items: readonly string[]): string => items.join(', ') || 'none';

/**
 * Returns a row for each effective setting of a peer. A peer inherits the endpoint's settings, so a value that differs
 * from the endpoint's is marked as an override.
 */
function settingRows(
  { role, settings: endpointSettings }: AnyEndpoint,
  settings: PeerSettings,
): [string, HtmlContent][] {
  const formatValue = (value: PeerSettings[keyof PeerSettings]): string =>
    Array.isArray(value)
      ? commaList(value)
      : typeof value === 'object'
        ? JSON.stringify(value)
        : String(value ?? 'by what the peer lists');
  // The two encryption algorithms get a row even if they are unset. The peer's metadata then decides the algorithm.
  const names = [
    ...new Set([...Object.keys(settings), 'encryptionAlgorithm', 'keyEncryptionAlgorithm']),
  ] as (keyof PeerSettings)[];
  return names
    .filter((name) => !SETTINGS_HIDDEN_FOR_ROLE[role].includes(name))
    .sort()
    .map((name) => [
      name,
      [
        formatValue(settings[name]),
        formatValue(settings[name]) !== formatValue(endpointSettings[name]) &&
          html` ${statusLabel('override', 'warn')}`,
      ],
    ]);
}

function peerSection(endpoint: AnyEndpoint, peer: Peer, isOpen: boolean, now: number): Html {
  const { entityId, metadata, rules, settings } = peer;
  const rows = definitionList([
    ['Entity ID', entityId],
    // `sourceKey` is the name of the SamlMetadata object that supplies this peer.
    ['Source', rules.sourceKey],
    ['Valid until', instant(metadata.validUntil)],
    // A template defines the assertions that an IdP issues to an SP. `byAcsUrl` maps an ACS URL to the template that
    // replaces the usual template for Responses to that URL.
    ['Template', endpoint.role === 'idp' && (peer.templates?.login?.key ?? statusLabel('none serves it', 'bad'))],
    ...[...(peer.templates?.byAcsUrl ?? [])].map(([url, { key }]) => ['Template', `${key}, only at ${url}`] as const),
    // Scopes are the domains in which an IdP may assert identifiers such as user@domain.
    ['Scopes', endpoint.role === 'sp' && (peer.scopes?.describe() ?? 'none, so it speaks for any domain')],
    ['Login', commaList(metadata.ssoServices.map(({ binding, location }) => `${binding} ${location}`))],
    ['Logout', commaList(metadata.logoutServices.map(({ binding }) => binding))],
    [
      'Signing certificates',
      commaList(metadata.signingCertificates.map(({ subject, fingerprint }) => `${subject} (${fingerprint})`)),
    ],
    ['signerSubjects', commaList(rules.signerSubjects.map(({ text }) => text))],
    // Only the names are shown, because the console never shows attribute values.
    ['requireAttributes', commaList(Object.keys(rules.requireAttributes))],
    ['accessRule', rules.accessRule ? 'set' : 'none'],
    ['attributes', endpoint.role === 'sp' && commaList(rules.attributes.map(({ name }) => name))],
    ...(['allowQueriesForAnyUser', 'allowUnsignedLogout', 'allowVaryingAcsQuery', 'ignoreNameIdPolicy'] as const).map(
      (name) => [name, String(rules[name])] as const,
    ),
    ...settingRows(endpoint, settings),
  ]);
  return html`<details${isOpen && ' open'}><summary>${displayNameOf(peer)} ${!hasCurrentMetadata(peer, now) && statusLabel('expired', 'bad')}</summary>${rows}</details>`;
}

export function endpointPage(endpoint: AnyEndpoint, search: string, now: number): Page {
  const { id, key, peers } = endpoint;
  const matching = peers.all.filter((peer) =>
    `${peer.entityId} ${displayNameOf(peer)}`.toLowerCase().includes(search.toLowerCase()),
  );
  const body = html`${connectionSection(endpoint)}
<h2>Effective settings for each peer</h2>${searchForm('endpoint', 'Peer', search, { id })}
${matching.slice(0, PEERS_SHOWN).map((peer) => peerSection(endpoint, peer, matching.length === 1, now))}${truncationNote(PEERS_SHOWN, matching.length)}`;
  return { ...consolePage(key, body), kind: 'console-copy' };
}
