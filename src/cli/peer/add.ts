import { existsSync } from 'node:fs';
import type { AnyEndpoint } from '../../config/model.js';
import type { Peer } from '../../federation/peers/peer.js';
import { describeRule } from '../../federation/rules/values.js';
import { describeNameIdRule } from '../../idp/preview.js';
import { SignetError } from '../../util/errors.js';
import { readText } from '../../util/files.js';
import { formatInstant } from '../../util/text.js';
import { withQuery } from '../../util/urls.js';
import { connectionLines } from '../connection.js';
import { applyChanges, type FileChange, withConfigLock } from '../edit.js';
import { type Ask, withPrompt } from '../input.js';
import { withItem, withValue } from '../json-edit.js';
import { loadEndpointsOnly, loadOrFail } from '../load.js';
import { ConfigErrorsFound, configFlag, print, printFindings, shellWord, UsageError } from '../output.js';
import { buildNewPeer, type NewPeer } from './files.js';
import { type AddOptions, completeOptions, type NewPeerOptions } from './options.js';

type Loaded = Awaited<ReturnType<typeof loadOrFail>>;

const QUALIFIED_IDS_NOTICE =
  'With a second IdP, every userId of this SP becomes "ISSUER!ID", so that one IdP cannot name another’s users';

/** Throws if the new peer's configuration key, its entity ID or one of its files is already in use. */
function requireNewPeer(
  { key, endpoint, role }: NewPeerOptions,
  { entityId, files }: NewPeer,
  { parsed, deployment }: Loaded,
): void {
  const { catalog } = parsed.loader;
  // Signet calls each SamlMetadata object a source of peers, so `sourceKey` is the key of a SamlMetadata.
  const existingMetadataKey = deployment.endpoints.get(endpoint.id)?.peers.get(entityId)?.rules.sourceKey;
  // A member of an aggregate cannot be added again. The new SamlMetadata would take precedence, and so bypass the
  // scopes and rules that apply to the aggregate's members.
  if (deployment.sources.find((source) => source.key === existingMetadataKey)?.document?.isAggregate)
    throw new SignetError(
      'CONFIG_DUPLICATE_KEY',
      `${entityId} is already a peer, through "${existingMetadataKey}", so nothing was changed.`,
      {
        fix: 'For a template of its own, list it in that template’s entityIds. For other settings, see docs/peers.md.',
      },
    );
  const [conflict] = [
    catalog.keysOf('SamlMetadata').includes(key) && `There is already a peer "${key}"`,
    // A new SP also gets an assertion template with the same key.
    role === 'sp' &&
      catalog.keysOf('SamlAssertionConstructionTemplate').includes(key) &&
      `There is already a template "${key}"`,
    existingMetadataKey && `${entityId} is already the peer "${existingMetadataKey}"`,
    ...files.map(({ file }) => existsSync(file) && `${file} is already there`),
  ].filter(Boolean);
  if (conflict)
    throw new SignetError('CONFIG_DUPLICATE_KEY', `${conflict}, so nothing was changed.`, {
      fix: 'Choose another key, or first remove the old one with signet peer remove.',
    });
}

/**
 * Returns the edit that adds the peer to the endpoint's peerSamlMetadataIds. If the endpoint is an SP that already
 * lists an IdP, and qualifyUserIds is unset, the edit also turns that setting on (see QUALIFIED_IDS_NOTICE), and
 * `qualifies` is true. On a terminal, the admin must confirm that first, because it changes every user ID.
 */
async function endpointChange(
  { key, endpoint }: NewPeerOptions,
  { parsed }: Loaded,
  ask?: Ask,
): Promise<FileChange & { qualifies: boolean }> {
  // An endpoint's plan holds its JSON declaration, and in `sources` the SamlMetadata objects that it lists.
  const plan = parsed.plans.find(({ endpoint: plannedEndpoint }) => plannedEndpoint.id === endpoint.id);
  if (!plan) throw new SignetError('CONFIG_REFERENCE_UNKNOWN', `The endpoint "${endpoint.key}" was removed meanwhile.`);
  const { declared, sources } = plan;
  const { file, path } = declared.json;
  const textWithPeer = withItem(await readText(file), [...path, 'peerSamlMetadataIds'], key);
  const qualifies =
    declared.kind === 'SamlSPEndpoint' && declared.value.qualifyUserIds === undefined && sources.length > 0;
  if (qualifies && ask && !/^y/i.test(await ask(`${QUALIFIED_IDS_NOTICE}. Go on? (y/n)`)))
    throw new UsageError('Nothing was changed.');
  return {
    file,
    content: qualifies ? withValue(textWithPeer, [...path, 'qualifyUserIds'], true) : textWithPeer,
    qualifies,
  };
}

/**
 * Loads the edited configuration, and returns the endpoint and its new peer. Throws if the peer is missing or the edit
 * caused a new error, even one that affects only a peer and so would not prevent a start.
 */
async function loadWithNewPeer(
  { config, key, endpoint }: NewPeerOptions,
  { entityId }: NewPeer,
  before: Loaded,
): Promise<[AnyEndpoint, Peer]> {
  const { deployment, findings } = await loadOrFail(config);
  const earlierMessages = new Set(
    [...before.findings.peerErrors, ...before.findings.warnings].map(({ message }) => message),
  );
  const [problems = [], warnings = []] = [findings.peerErrors, findings.warnings].map((reported) =>
    reported.filter(({ message }) => !earlierMessages.has(message)),
  );
  const reloadedEndpoint = deployment.endpoints.get(endpoint.id);
  const peer = reloadedEndpoint?.peers.get(entityId);
  if (problems.length > 0 || !reloadedEndpoint || peer?.rules.sourceKey !== key)
    throw new ConfigErrorsFound({ problems, warnings });
  printFindings({ problems, warnings }, process.stderr);
  return [reloadedEndpoint, peer];
}

/**
 * Describes the NameID and attributes that an SP will receive at login. Returns no lines for a peer that has no
 * assertion template for logins, such as an IdP.
 */
function releaseSummary({ templates, settings }: Peer): string[] {
  const template = templates?.login;
  if (!template) return [];
  return [
    `It gets${settings.encryptAssertions ? ', encrypted' : ''}:`,
    `  NameID (${template.nameId.format}), ${describeNameIdRule(template)}`,
    ...template.attributes.map((rule) => `  ${rule.name}, ${describeRule(rule)}`),
  ];
}

function reportLines(
  { key, config, preset }: NewPeerOptions,
  { metadata }: NewPeer,
  endpoint: AnyEndpoint,
  peer: Peer,
): string[] {
  // Only a metadata file's expiry is reported, because metadata from a URL is fetched again. If ignoreValidUntil was
  // set for the file, the loaded `peer.metadata` has no validUntil.
  const expiry = metadata?.url ? undefined : metadata?.role.validUntil;
  const isPeerAnSp = endpoint.role === 'idp';
  const loginUrl = withQuery(endpoint.urls.login, { [isPeerAnSp ? 'sp' : 'idp']: peer.entityId });
  return [
    `Added "${key}", ${peer.entityId}, to "${endpoint.key}". A running server loads it automatically.`,
    ...releaseSummary(peer),
    ...(expiry
      ? [
          `Its metadata is valid until ${formatInstant(expiry)}${peer.metadata.validUntil ? '' : ', which ignoreValidUntil now overrules'}. To follow its changes, add it by its URL instead.`,
        ]
      : []),
    ...(preset
      ? ['', `The preset follows ${preset.source}, and was not tried live against ${preset.name}.`, preset.advice]
      : []),
    '',
    'On the other side, give the metadata URL, or whichever of these its form asks for:',
    ...connectionLines(endpoint),
    '',
    ...(isPeerAnSp
      ? [
          `To see what it gets: signet preview --endpoint ${shellWord(endpoint.key)} --peer ${key} --user NAME${configFlag(config)}`,
        ]
      : []),
    `To try a login: ${loginUrl}`,
  ];
}

export async function addPeer(key: string, options: AddOptions): Promise<void> {
  if (!/^\w[\w.-]{0,63}$/.test(key))
    throw new UsageError(
      'The key names files, so make it of letters, digits, "-", "_" and ".". Give the name that users see with --name.',
    );
  const { config } = options;
  const { deployment } = await loadEndpointsOnly(config);
  await withPrompt(async (ask) => {
    const peerOptions = await completeOptions(key, options, deployment, ask);
    const newPeer = await buildNewPeer(peerOptions, deployment.server);
    await withConfigLock(config, async () => {
      const before = await loadOrFail(config);
      requireNewPeer(peerOptions, newPeer, before);
      const { qualifies, ...endpointEdit } = await endpointChange(peerOptions, before, ask);
      const [endpoint, peer] = await applyChanges([...newPeer.files, endpointEdit], () =>
        loadWithNewPeer(peerOptions, newPeer, before),
      );
      if (qualifies) print(`${QUALIFIED_IDS_NOTICE}: qualifyUserIds is now true. Applications must expect that.`);
      print(reportLines(peerOptions, newPeer, endpoint, peer));
    });
  });
}
