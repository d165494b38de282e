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
import { filesFor, type NewPeer } from './files.js';
import { type AddOptions, completeOptions, type NewPeerOptions } from './options.js';

type Loaded = Awaited<ReturnType<typeof loadOrFail>>;

const QUALIFYING =
  'With a second IdP, every userId of this SP becomes "ISSUER!ID", so that one IdP cannot name another’s users';

function requireNewPeer(
  { key, endpoint, role }: NewPeerOptions,
  { entityId, files }: NewPeer,
  { parsed, deployment }: Loaded,
): void {
  const { catalog } = parsed.loader;
  const existingSource = deployment.endpoints.get(endpoint.id)?.peers.get(entityId)?.rules.sourceKey;
  // A second description would take precedence, and so bypass the scopes and rules that apply to the aggregate's
  // members.
  if (deployment.sources.find((source) => source.key === existingSource)?.document?.isAggregate)
    throw new SignetError(
      'CONFIG_DUPLICATE_KEY',
      `${entityId} is already a peer, through "${existingSource}", so nothing was changed.`,
      {
        fix: 'For a template of its own, list it in that template’s entityIds. For other settings, see docs/peers.md.',
      },
    );
  const [taken] = [
    catalog.keysOf('SamlMetadata').includes(key) && `There is already a peer "${key}"`,
    role === 'sp' &&
      catalog.keysOf('SamlAssertionConstructionTemplate').includes(key) &&
      `There is already a template "${key}"`,
    existingSource && `${entityId} is already the peer "${existingSource}"`,
    ...files.map(({ file }) => existsSync(file) && `${file} is already there`),
  ].filter(Boolean);
  if (taken)
    throw new SignetError('CONFIG_DUPLICATE_KEY', `${taken}, so nothing was changed.`, {
      fix: 'Choose another key, or first remove the old one with signet peer remove.',
    });
}

/** Adds the peer to the endpoint's list, and sets qualifyUserIds if the SP now needs it. */
async function endpointChange(
  { key, endpoint }: NewPeerOptions,
  { parsed }: Loaded,
  ask?: Ask,
): Promise<FileChange & { qualifies: boolean }> {
  const plan = parsed.plans.find(({ endpoint: own }) => own.id === endpoint.id);
  if (!plan) throw new SignetError('CONFIG_REFERENCE_UNKNOWN', `The endpoint "${endpoint.key}" was removed meanwhile.`);
  const { declared, sources } = plan;
  const { file, path } = declared.json;
  const listed = withItem(await readText(file), [...path, 'peerSamlMetadataIds'], key);
  const qualifies =
    declared.kind === 'SamlSPEndpoint' && declared.value.qualifyUserIds === undefined && sources.length > 0;
  if (qualifies && ask && !/^y/i.test(await ask(`${QUALIFYING}. Go on? (y/n)`)))
    throw new UsageError('Nothing was changed.');
  return { file, content: qualifies ? withValue(listed, [...path, 'qualifyUserIds'], true) : listed, qualifies };
}

/** An error that affects only the new peer would not prevent a start, but it must fail this command. */
async function loadWithNewPeer(
  { config, key, endpoint }: NewPeerOptions,
  { entityId }: NewPeer,
  before: Loaded,
): Promise<[AnyEndpoint, Peer]> {
  const { deployment, findings } = await loadOrFail(config);
  const known = new Set([...before.findings.peerErrors, ...before.findings.warnings].map(({ message }) => message));
  const [problems = [], warnings = []] = [findings.peerErrors, findings.warnings].map((all) =>
    all.filter(({ message }) => !known.has(message)),
  );
  const owner = deployment.endpoints.get(endpoint.id);
  const peer = owner?.peers.get(entityId);
  if (problems.length > 0 || !owner || peer?.rules.sourceKey !== key)
    throw new ConfigErrorsFound({ problems, warnings });
  printFindings({ problems, warnings }, process.stderr);
  return [owner, peer];
}

function releaseSummary({ templates, settings }: Peer): string[] {
  const template = templates?.login;
  if (!template) return [];
  return [
    `It gets${settings.encryptAssertions ? ', encrypted' : ''}:`,
    `  NameID (${template.nameId.format}), ${describeNameIdRule(template)}`,
    ...template.attributes.map((rule) => `  ${rule.name}, ${describeRule(rule)}`),
  ];
}

function report(
  { key, config, preset }: NewPeerOptions,
  { metadata }: NewPeer,
  endpoint: AnyEndpoint,
  peer: Peer,
): string[] {
  const expiry = metadata?.url ? undefined : metadata?.role.validUntil;
  const isApplication = endpoint.role === 'idp';
  const login = withQuery(endpoint.urls.login, { [isApplication ? 'sp' : 'idp']: peer.entityId });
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
    `To try a login: ${login}`,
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
    const added = await filesFor(peerOptions, deployment.server);
    await withConfigLock(config, async () => {
      const before = await loadOrFail(config);
      requireNewPeer(peerOptions, added, before);
      const { qualifies, ...listing } = await endpointChange(peerOptions, before, ask);
      const [endpoint, peer] = await applyChanges([...added.files, listing], () =>
        loadWithNewPeer(peerOptions, added, before),
      );
      if (qualifies) print(`${QUALIFYING}: qualifyUserIds is now true. Applications must expect that.`);
      print(report(peerOptions, added, endpoint, peer));
    });
  });
}
