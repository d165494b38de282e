import type { AnyEndpoint } from '../../config/model.js';
import { displayNameOf, isCurrent, type Peer } from '../../peers/peer.js';
import type { Settings } from '../../peers/settings.js';
import { type Html, html, type Part } from '../pages/html.js';
import { facts, type Page } from '../pages/layout.js';
import { connectionSection } from './connection.js';
import { consolePage, instant, moreNote, searchForm, word } from './parts.js';

const PEERS_SHOWN = 50;

const OTHER_ROLES_SETTINGS = {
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

const listed = (items: readonly string[]): string => items.join(', ') || 'none';

function settingRows({ role, settings: own }: AnyEndpoint, settings: Settings): [string, Part][] {
  const text = (value: Settings[keyof Settings]): string =>
    typeof value === 'object' ? listed(value) : String(value ?? 'by what the peer lists');
  const names = [
    ...new Set([...Object.keys(settings), 'encryptionAlgorithm', 'keyEncryptionAlgorithm']),
  ] as (keyof Settings)[];
  return names
    .filter((name) => !OTHER_ROLES_SETTINGS[role].includes(name))
    .sort()
    .map((name) => [
      name,
      [text(settings[name]), text(settings[name]) !== text(own[name]) && html` ${word('override', 'warn')}`],
    ]);
}

function peerSection(endpoint: AnyEndpoint, peer: Peer, open: boolean, now: number): Html {
  const { entityId, metadata, rules, settings } = peer;
  const rows = facts([
    ['Entity ID', entityId],
    ['Source', rules.sourceKey],
    ['Valid until', instant(metadata.validUntil)],
    ['Template', endpoint.role === 'idp' && (peer.templates?.login?.key ?? word('none serves it', 'bad'))],
    ...[...(peer.templates?.onlyAt ?? [])].map(([url, { key }]) => ['Template', `${key}, only at ${url}`] as const),
    ['Scopes', endpoint.role === 'sp' && (peer.scopes?.describe() ?? 'none, so it speaks for any domain')],
    ['Login', listed(metadata.loginServices.map(({ binding, location }) => `${binding} ${location}`))],
    ['Logout', listed(metadata.logoutServices.map(({ binding }) => binding))],
    [
      'Signing certificates',
      listed(metadata.signingCertificates.map(({ subject, fingerprint }) => `${subject} (${fingerprint})`)),
    ],
    ['signerSubjects', listed(rules.signerSubjects.map(({ text }) => text))],
    // The names only: the values are attribute values.
    ['requireAttributes', listed(Object.keys(rules.requireAttributes))],
    ['accessRule', rules.accessRule ? 'set' : 'none'],
    ['attributes', endpoint.role === 'sp' && listed(rules.attributes.map(({ name }) => name))],
    ...(['allowQueriesForAnyUser', 'allowUnsignedLogout', 'allowVaryingAcsQuery', 'ignoreNameIdPolicy'] as const).map(
      (name) => [name, String(rules[name])] as const,
    ),
    ...settingRows(endpoint, settings),
  ]);
  return html`<details${open && ' open'}><summary>${displayNameOf(peer)} ${!isCurrent(peer, now) && word('expired', 'bad')}</summary>${rows}</details>`;
}

export function endpointPage(endpoint: AnyEndpoint, search: string, now: number): Page {
  const { id, key, peers } = endpoint;
  const matching = peers.all.filter((peer) =>
    `${peer.entityId} ${displayNameOf(peer)}`.toLowerCase().includes(search.toLowerCase()),
  );
  const body = html`${connectionSection(endpoint)}
<h2>Effective settings for each peer</h2>${searchForm('endpoint', 'Peer', search, { id })}
${matching.slice(0, PEERS_SHOWN).map((peer) => peerSection(endpoint, peer, matching.length === 1, now))}${moreNote(PEERS_SHOWN, matching.length)}`;
  return { ...consolePage(key, body), kind: 'console-copy' };
}
