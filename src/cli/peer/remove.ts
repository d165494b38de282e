import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import type { JSONPath } from 'jsonc-parser';
import type { Deployment } from '../../config/model.js';
import type { Catalog, Declared } from '../../config/reading/catalog.js';
import type { RawObject } from '../../config/reading/json-file.js';
import { SignetError } from '../../util/errors.js';
import { readText } from '../../util/files.js';
import { keyOf } from '../../util/schema.js';
import { applyChanges, type FileChange, withConfigLock } from '../edit.js';
import { withoutValue } from '../json-edit.js';
import { loadIgnoringErrors } from '../load.js';
import { ConfigErrorsFound, print } from '../output.js';
import { copiedFilesFolder } from './files.js';

/** A part of a JSON file to remove. An empty path means the whole file. */
type Removal = readonly [file: string, path: JSONPath];

const removalOf = ({ file, path }: RawObject, ...innerPath: JSONPath): Removal => [file, [...path, ...innerPath]];

/**
 * Returns the assertion template that `peer add` created for the peer, which has the same key as the peer. The list is
 * empty if the peer does not use that template, or if anything else uses it too.
 */
function templateToRemove(peer: Declared<'SamlMetadata'>, catalog: Catalog): RawObject[] {
  const references = [
    ...catalog.all('SamlMetadata').flatMap(({ value }) => value.templateId ?? []),
    ...catalog
      .all('SamlIdPEndpoint')
      .flatMap(({ value }) => [
        ...value.ssoServiceSamlAssertionConstructionTemplateIds,
        ...(value.attributeServiceSamlAssertionConstructionTemplateIds ?? []),
      ]),
  ];
  const isUsedOnlyByPeer =
    keyOf(peer.value.templateId ?? '') === peer.key &&
    references.filter((reference) => keyOf(reference) === peer.key).length === 1;
  return catalog
    .all('SamlAssertionConstructionTemplate')
    .flatMap(({ key, json }) => (isUsedOnlyByPeer && key === peer.key ? json : []));
}

/** Returns the files that `peer add` copied for the peer, unless another peer refers to them. */
function copiesToRemove({ key }: Declared<'SamlMetadata'>, catalog: Catalog, directory: string): FileChange[] {
  const folder = join(directory, copiedFilesFolder(key));
  /** Returns JSON text to search for file names: of this peer's SamlMetadata if `isThisPeer`, or else of all others. */
  const jsonOfPeers = (isThisPeer: boolean): string =>
    JSON.stringify(
      catalog.all('SamlMetadata').flatMap((peer) => ((peer.key === key) === isThisPeer ? [peer.json.read()] : [])),
    );
  const isOnlyThisPeersFile = (name: string): boolean =>
    jsonOfPeers(true).includes(`"${name}"`) && !jsonOfPeers(false).includes(name);
  return (
    (existsSync(folder) ? readdirSync(folder) : [])
      .filter((name) => isOnlyThisPeersFile(`${copiedFilesFolder(key)}/${name}`))
      // A change without `content` removes the file.
      .map((name) => ({ file: join(folder, name) }))
  );
}

/**
 * Turns the removals into one change for each file. Within a file, later parts are removed first, so that the list
 * indexes in the paths of earlier parts stay valid.
 */
async function changesFor(removals: readonly Removal[]): Promise<FileChange[]> {
  // The parts of a path are padded with zeros, so that list indexes compare as text in numeric order.
  const sortKey = ([, path]: Removal): string => path.map((part) => String(part).padStart(9, '0')).join();
  const files = [...new Set(removals.map(([file]) => file))];
  return Promise.all(
    files.map(async (file) => {
      const fileRemovals = removals
        .filter((removal) => removal[0] === file)
        .sort((a, b) => (sortKey(a) < sortKey(b) ? 1 : -1));
      if (fileRemovals.some(([, path]) => path.length === 0)) return { file };
      return { file, content: fileRemovals.reduce((text, [, path]) => withoutValue(text, path), await readText(file)) };
    }),
  );
}

/**
 * Reports each entity of the removed SamlMetadata that is still a peer, because another SamlMetadata, such as an
 * aggregate, also describes it. `rules.sourceKey` is the key of the SamlMetadata that a peer comes from.
 */
function remainingPeerNotes(key: string, before: Deployment, after: Deployment): string[] {
  return [...before.endpoints.values()].flatMap(({ id, peers }) =>
    peers.all.flatMap(({ entityId, rules }) => {
      const remainingPeer = rules.sourceKey === key ? after.endpoints.get(id)?.peers.get(entityId) : undefined;
      return remainingPeer ? `${entityId} is still a peer, through "${remainingPeer.rules.sourceKey}".` : [];
    }),
  );
}

/** Removes a peer. It also works on a configuration that does not load, because this peer may be the cause. */
export async function removePeer(key: string, directory: string): Promise<void> {
  // A missing folder is reported before locking, because locking would create the folder.
  if (!existsSync(directory)) throw new ConfigErrorsFound((await loadIgnoringErrors(directory)).findings);
  await withConfigLock(directory, async () => {
    const before = await loadIgnoringErrors(directory);
    const { catalog } = before.parsed.loader;
    const peer = catalog.all('SamlMetadata').find((declared) => declared.key === key);
    // The peer might be in a file that could not be read, so any configuration errors are reported first.
    if (!peer && before.findings.problems.length > 0) throw new ConfigErrorsFound(before.findings);
    if (!peer)
      throw new SignetError('CONFIG_REFERENCE_UNKNOWN', `There is no peer with the key "${key}".`, {
        fix: 'See signet peer list.',
      });
    const referenceRemovals = catalog
      .all('SamlIdPEndpoint', 'SamlSPEndpoint')
      .flatMap(({ value, json }) =>
        value.peerSamlMetadataIds.flatMap((id, index) =>
          keyOf(id) === key ? [removalOf(json, 'peerSamlMetadataIds', index)] : [],
        ),
      );
    const objectRemovals = [peer.json, ...templateToRemove(peer, catalog)].map((json) => removalOf(json));
    // The changes are undone only if they cause an error that the configuration did not already have.
    const earlierMessages = new Set(before.findings.problems.map(({ message }) => message));
    const changes = [
      ...(await changesFor([...referenceRemovals, ...objectRemovals])),
      ...copiesToRemove(peer, catalog, directory),
    ];
    const after = await applyChanges(changes, async () => {
      const loaded = await loadIgnoringErrors(directory);
      const problems = loaded.findings.problems.filter(({ message }) => !earlierMessages.has(message));
      if (problems.length > 0) throw new ConfigErrorsFound({ problems, warnings: [] });
      return loaded;
    });
    const notes = remainingPeerNotes(key, before.deployment, after.deployment);
    const [remainingProblem] = after.findings.problems;
    print(`Removed "${key}".`);
    if (remainingProblem)
      print('The configuration has other faults, so a running server goes on as before. See signet check.');
    else print(notes.length > 0 ? notes : 'A running server refuses its logins from now on.');
  });
}
