import { join } from 'node:path';
import type { Role } from '../../federation/metadata/model.js';
import { NAME_ID_FORMATS } from '../../saml/parts/name-id.js';
import { type Address, addressOf, writeNewFolder } from '../init/new-folder.js';
import { USERS_FILE } from '../layout.js';
import { configFlag, print, printFindings } from '../output.js';
import { type KeyOptions, keysOf } from './keys.js';
import { type OldEntity, readOldEntity, ROLE_NAMES } from './old-metadata.js';
import { type PeerFile, readPeerFiles } from './peers.js';
import { type OldServices, servicesOf } from './services.js';
import {
  nameIdFormatsOf,
  settingsOf,
  TEMPLATE_FILE,
  templateFileFor,
  templateFormatOf,
  uncopiedPartsOf,
} from './settings.js';

export interface MigrateOptions extends KeyOptions {
  readonly metadata: string;
  readonly entityId?: string;
  readonly role?: Role;
  readonly peers?: readonly string[];
  readonly port?: number;
}

const section = (title: string, lines: readonly string[]): string[] =>
  lines.length > 0 ? ['', title, ...lines.map((line) => `  ${line}`)] : [];

const describePeers = ({ key, entityIds, isAggregate, isEncrypted }: PeerFile): string =>
  isAggregate
    ? `${key}: ${entityIds.length} peers. This copy will go out of date, so give it a url and signerCertificateFile instead.`
    : `${key}: ${entityIds.join()}${isEncrypted ? ', with encrypted assertions, because it publishes an encryption key' : ''}`;

/** Returns what the admin must still do, because metadata does not tell. */
function stepsFor(old: OldEntity, peers: readonly PeerFile[], folder: string): string[] {
  const template = join(folder, TEMPLATE_FILE);
  const config = configFlag(folder);
  const addPeers = peers.length > 0 ? [] : [`Add each peer: signet peer add KEY --metadata FILE-OR-URL${config}`];
  if (old.role === 'sp')
    return [
      ...addPeers,
      'Have the application read its user from /saml-sp/session or /saml-sp/auth, and send users to /saml-sp/login.',
      `If an IdP sends transient NameIDs, set userIdAttribute in ${join(folder, 'sp.json')}. If logins begin at an IdP, set allowUnsolicitedResponses.`,
      ...(peers.length > 1 || peers.some(({ isAggregate }) => isAggregate)
        ? ['With several IdPs, each userId is "ISSUER!ID", so that one IdP cannot name another’s users.']
        : []),
    ];
  return [
    ...addPeers,
    templateFormatOf(old) === NAME_ID_FORMATS.persistent
      ? `Set the old scheme and salt, or a tableFile, under nameId in ${template}. Until then, every user gets a NEW persistent NameID.`
      : `Check the NameID in ${template}. For persistent NameIDs, set the old scheme and salt, or a tableFile.`,
    ...peers.flatMap(({ key, otherFormat }) =>
      otherFormat
        ? `"${key}" prefers the NameID format ${otherFormat}. If it gets that today, give it a template of its own.`
        : [],
    ),
    ...(old.metadata.wantsSignedRequests
      ? [
          `The old metadata asks for signed requests, so unsigned ones are refused. If some SPs do not sign, remove wantRequestMessagesSigned from ${join(folder, 'idp.json')}.`,
        ]
      : []),
    `List the attributes that the SPs get today in ${template}.`,
    `Put the users and their password hashes in ${join(folder, USERS_FILE)}, or connect a directory.`,
    `Compare with the old IdP: signet preview --endpoint idp --peer KEY --user NAME${config}`,
  ];
}

function proxySteps({ port, isDirect, url }: Address, { urls }: OldServices, role: Role): string[] {
  const otherOrigins = new Set(Object.values(urls).flatMap((list) => list.map((text) => new URL(text).origin)));
  otherOrigins.delete(url.origin);
  if (isDirect && otherOrigins.size === 0) return [];
  const also = otherOrigins.size > 0 ? ` Some of them are at ${[...otherOrigins].join(' and ')}.` : '';
  return [`Have a proxy pass the URLs above, and ${url.origin}/saml-${role}/, on to 127.0.0.1:${port}.${also}`];
}

/** Writes a configuration that takes the place of an existing IdP or SP, with its entity ID, URLs and keys. */
export async function migrate(directory: string, options: MigrateOptions): Promise<void> {
  const old = await readOldEntity(options.metadata, options);
  const { role, entityId } = old;
  const services = servicesOf(old);
  const { keys, canSign, unserved: unusedKeys } = await keysOf(old, options);
  const peers = await readPeerFiles(options.peers ?? [], role === 'idp' ? 'sp' : 'idp', {
    listed: nameIdFormatsOf(old),
    template: templateFormatOf(old),
  });
  const address = addressOf(new URL(services.origin), options.port);
  const properties = {
    ...settingsOf(old, peers, canSign),
    ...services.urls,
    ...services.flags,
  };
  const files = Object.fromEntries(peers.flatMap((peer) => Object.entries(peer.files)));
  if (role === 'idp') files[TEMPLATE_FILE] = templateFileFor(old, peers);
  const { findings } = await writeNewFolder(directory, address, [{ role, keys, properties }], files);

  printFindings({ problems: findings.peerErrors, warnings: findings.warnings }, process.stderr);
  const folder = join(directory, 'config');
  print([
    ...section(
      `Signet takes the place of the ${ROLE_NAMES[role]} ${entityId}, at:`,
      Object.entries(services.urls).flatMap(([property, urls]) => urls.map((url) => `${url} (${property})`)),
    ),
    ...section('Its peers:', peers.map(describePeers)),
    ...section('Not served or not copied from the old metadata:', [
      ...unusedKeys,
      ...services.unserved,
      ...uncopiedPartsOf(old),
    ]),
    ...section('Before you switch (see docs/move-to-signet.md):', [
      ...stepsFor(old, peers, folder),
      ...proxySteps(address, services, role),
    ]),
    '',
    `Then stop the old product, and run: signet serve${configFlag(folder)}`,
  ]);
}
