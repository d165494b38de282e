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
import { copiesFolder } from './files.js';

/** A part of a JSON file to remove. An empty path means the whole file. */
type Removal = readonly [file: string, path: JSONPath];

const removalOf = ({ file, path }: RawObject, ...inside: JSONPath): Removal => [file, [...path, ...inside]];

/** Returns the template that `peer add` created for the peer, unless something else now uses it. */
function ownTemplate(peer: Declared<'SamlMetadata'>, catalog: Catalog): RawObject[] {
  const references = [
    ...catalog.all('SamlMetadata').flatMap(({ value }) => value.templateId ?? []),
    ...catalog
      .all('SamlIdPEndpoint')
      .flatMap(({ value }) => [
        ...value.ssoServiceSamlAssertionConstructionTemplateIds,
        ...(value.attributeServiceSamlAssertionConstructionTemplateIds ?? []),
      ]),
  ];
  const isOwn =
    keyOf(peer.value.templateId ?? '') === peer.key && references.filter((one) => keyOf(one) === peer.key).length === 1;
  return catalog
    .all('SamlAssertionConstructionTemplate')
    .flatMap(({ key, json }) => (isOwn && key === peer.key ? json : []));
}

/** Returns the files that `peer add` copied for the peer, unless another peer refers to them. */
function ownCopies({ key }: Declared<'SamlMetadata'>, catalog: Catalog, directory: string): FileChange[] {
  const folder = join(directory, copiesFolder(key));
  const named = (own: boolean): string =>
    JSON.stringify(
      catalog.all('SamlMetadata').flatMap((peer) => ((peer.key === key) === own ? [peer.json.read()] : [])),
    );
  const isOnlyOwn = (name: string): boolean => named(true).includes(`"${name}"`) && !named(false).includes(name);
  return (existsSync(folder) ? readdirSync(folder) : [])
    .filter((name) => isOnlyOwn(`${copiesFolder(key)}/${name}`))
    .map((name) => ({ file: join(folder, name) }));
}

/** Within a file, later parts are removed first, so that the paths of earlier parts stay valid. */
async function changesFor(removals: readonly Removal[]): Promise<FileChange[]> {
  const position = ([, path]: Removal): string => path.map((part) => String(part).padStart(9, '0')).join();
  const files = [...new Set(removals.map(([file]) => file))];
  return Promise.all(
    files.map(async (file) => {
      const own = removals
        .filter((removal) => removal[0] === file)
        .sort((a, b) => (position(a) < position(b) ? 1 : -1));
      if (own.some(([, path]) => path.length === 0)) return { file };
      return { file, content: own.reduce((text, [, path]) => withoutValue(text, path), await readText(file)) };
    }),
  );
}

/** Reports each entity that is still a peer, because another source also describes it. */
function remainingPeerNotes(key: string, before: Deployment, after: Deployment): string[] {
  return [...before.endpoints.values()].flatMap(({ id, peers }) =>
    peers.all.flatMap(({ entityId, rules }) => {
      const successor = rules.sourceKey === key ? after.endpoints.get(id)?.peers.get(entityId) : undefined;
      return successor ? `${entityId} is still a peer, through "${successor.rules.sourceKey}".` : [];
    }),
  );
}

/** Removes a peer. It also works on a configuration that does not load, because this peer may be the cause. */
export async function removePeer(key: string, directory: string): Promise<void> {
  if (!existsSync(directory)) throw new ConfigErrorsFound((await loadIgnoringErrors(directory)).findings);
  await withConfigLock(directory, async () => {
    const before = await loadIgnoringErrors(directory);
    const { catalog } = before.parsed.loader;
    const peer = catalog.all('SamlMetadata').find((declared) => declared.key === key);
    if (!peer && before.findings.problems.length > 0) throw new ConfigErrorsFound(before.findings);
    if (!peer)
      throw new SignetError('CONFIG_REFERENCE_UNKNOWN', `There is no peer with the key "${key}".`, {
        fix: 'See signet peer list.',
      });
    const listings = catalog
      .all('SamlIdPEndpoint', 'SamlSPEndpoint')
      .flatMap(({ value, json }) =>
        value.peerSamlMetadataIds.flatMap((id, at) =>
          keyOf(id) === key ? [removalOf(json, 'peerSamlMetadataIds', at)] : [],
        ),
      );
    const objects = [peer.json, ...ownTemplate(peer, catalog)].map((json) => removalOf(json));
    const known = new Set(before.findings.problems.map(({ message }) => message));
    const changes = [...(await changesFor([...listings, ...objects])), ...ownCopies(peer, catalog, directory)];
    const after = await applyChanges(changes, async () => {
      const loaded = await loadIgnoringErrors(directory);
      const problems = loaded.findings.problems.filter(({ message }) => !known.has(message));
      if (problems.length > 0) throw new ConfigErrorsFound({ problems, warnings: [] });
      return loaded;
    });
    const left = remainingPeerNotes(key, before.deployment, after.deployment);
    const [fault] = after.findings.problems;
    print(`Removed "${key}".`);
    if (fault) print('The configuration has other faults, so a running server goes on as before. See signet check.');
    else print(left.length > 0 ? left : 'A running server refuses its logins from now on.');
  });
}
