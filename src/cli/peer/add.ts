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

/** Throws if the key, the entity ID or one of the files is already in use. */
function requireNewPeer(
  { key, endpoint, role }: NewPeerOptions,
  { entityId, files }: NewPeer,
  { parsed, deployment }: Loaded,
): void {
  const { catalog } = parsed.loader;
  const existingSource = deployment.endpoints.get(endpoint.id)?.peers.get(entityId)?.rules.sourceKey;
  // A member of an aggregate cannot be added again. The new SamlMetadata would take precedence, and so bypass the
  // scopes and rules that apply to the aggregate's members.
  if (deployment.sources.find((source) => source.key === existingSource)?.document?.isAggregate)
    throw new SignetError(
      'CONFIG_DUPLICATE_KEY',
      `${entityId} is already a peer, through "${existingSource}", so nothing was changed.`,
      {
        fix: 'For a template of its own, list it in that template’s entityIds. For other settings, see docs/peers.md.',
      },
    );
  const [conflict] = [
    catalog.keysOf('SamlMetadata').includes(key) && `There is already a peer "${key}"`,
    role === 'sp' &&
      catalog.keysOf('SamlAssertionConstructionTemplate').includes(key) &&
      `There is already a template "${key}"`,
    existingSource && `${entityId} is already the peer "${existingSource}"`,
    ...files.map(({ file }) => existsSync(file) && `${file} is already there`),
  ].filter(Boolean);
  if (conflict)
    throw new SignetError('CONFIG_DUPLICATE_KEY', `${conflict}, so nothing was changed.`, {
      fix: 'Choose another key, or first remove the old one with signet peer remove.',
    });
}

/**
 * Returns the edit that adds the peer to the endpoint's list. If an SP already has a metadata source and qualifyUserIds
 * is unset, the edit also sets it, and `qualifies` is true.
 */
async function endpointChange(
  { key, endpoint }: NewPeerOptions,
  { parsed }: Loaded,
  ask?: Ask,
): Promise<FileChange & { qualifies: boolean }> {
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
  const owner = deployment.endpoints.get(endpoint.id);
  const peer = owner?.peers.get(entityId);
  if (problems.length > 0 || !owner || peer?.rules.sourceKey !== key)
    throw new ConfigErrorsFound({ problems, warnings });
  printFindings({ problems, warnings }, process.stderr);
  return [owner, peer];
}

/**
 * Describes the NameID and attributes that an SP will receive. Returns no lines for a peer without a login template.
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
  const expiry = metadata?.url ? undefined : metadata?.role.validUntil;
  const isApplication = endpoint.role === 'idp';
  const loginUrl = withQuery(endpoint.urls.login, { [isApplication ? 'sp' : 'idp']: peer.entityId });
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
    ...(isApplication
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
