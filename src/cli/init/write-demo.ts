import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { hashPassword } from '../../authn/sources/file/password-hash.js';
import { DEMO_USER } from '../../authn/sources/source.js';
import { DEMO_KEYSTORE_PASSWORD } from '../../config/keys/credentials.js';
import { Catalog } from '../../config/reading/catalog.js';
import { FileCache } from '../../config/reading/file-cache.js';
import { Findings } from '../../config/reading/findings.js';
import { jsonSchema, type Kind } from '../../config/schema/kinds.js';
import { writeAtomically } from '../../util/files.js';
import { PUBLIC_FILE_MODE } from '../edit.js';
import { jsonText } from '../json-edit.js';
import { newKeystore, newSecret, objectFile, SCHEMA_FILE, USERS_FILE } from '../layout.js';
import { print, shellWord } from '../output.js';
import { ALICE, demoObjects, SECOND_FACTOR_FILE } from './demo-objects.js';

/** How long the demo's certificates are valid. */
const DEMO_DAYS = 1825;
/**
 * If this file exists, `initFirstRun` does not create the files in SECRETS. If the file's text includes the path
 * SECOND_FACTOR_FILE, that secret is not created either. Installations store this file, so its name cannot change.
 */
const FIRST_RUN_MARKER = 'keystores/.initialised';

type ContentFactory = () => string | Buffer | Promise<string>;

/**
 * The secret files that a clone of the repository lacks, each with the kind and key of the configuration object that
 * needs it.
 */
const SECRETS: readonly (readonly [path: string, kind: Kind, key: string, content: ContentFactory])[] = [
  [
    'keystores/idp.p12',
    'Keystore',
    'idp-keys',
    // The last argument gives the signing certificate a CA chain.
    () => newKeystore('Signet demo IdP', DEMO_KEYSTORE_PASSWORD, DEMO_DAYS, true),
  ],
  ['keystores/sp.p12', 'Keystore', 'sp-keys', () => newKeystore('Signet demo SP', DEMO_KEYSTORE_PASSWORD, DEMO_DAYS)],
  ['keystores/persistent-id.secret', 'SamlIdPEndpoint', 'demo-idp', newSecret],
];

const catalogIn = (directory: string): Promise<Catalog> =>
  Catalog.read(join(directory, 'config'), new FileCache(), new Findings());

async function writeIfMissing(path: string, makeContent: ContentFactory, mode?: number): Promise<boolean> {
  if (existsSync(path)) return false;
  await writeAtomically(path, await makeContent(), mode);
  print(`Wrote ${path}`);
  return true;
}

const DEMO_LOGIN = `The demo user is ${DEMO_USER.name}, with the password ${DEMO_USER.password}.`;

/**
 * True if the demo's IdP refers to SECOND_FACTOR_FILE. This secret is handled apart from SECRETS, because `git pull`
 * can add that reference to a clone that has already had its first run.
 */
function needsFactorSecret(catalog: Catalog): boolean {
  const secret = catalog.all('SamlIdPEndpoint').find(({ key }) => key === 'demo-idp')?.value.secondFactor?.secret;
  return typeof secret === 'object' && 'file' in secret && secret.file === `../${SECOND_FACTOR_FILE}`;
}

/**
 * Creates the demo's secrets for `npm start`. Each file is written only the first time, so that what the admin deletes
 * stays deleted.
 */
export async function initFirstRun(directory: string): Promise<void> {
  const markerFile = join(directory, FIRST_RUN_MARKER);
  if (existsSync(markerFile) && readFileSync(markerFile, 'utf8').includes(SECOND_FACTOR_FILE)) return;
  const catalog = await catalogIn(directory);
  // An existing secret also shows an earlier run, because not every installation has the marker file.
  const hasRun = existsSync(markerFile) || SECRETS.some(([path]) => existsSync(join(directory, path)));
  const secretsToWrite = hasRun ? [] : SECRETS.filter(([, kind, key]) => catalog.keysOf(kind).includes(key));
  for (const [path, , , makeContent] of secretsToWrite) await writeIfMissing(join(directory, path), makeContent);
  if (needsFactorSecret(catalog)) await writeIfMissing(join(directory, SECOND_FACTOR_FILE), newSecret);
  // A failure is ignored, so that an installation that has its secrets in a read-only folder still starts.
  await writeAtomically(markerFile, `${SECOND_FACTOR_FILE}\n`).catch(() => undefined);
  // The login is printed only on a first run with the whole demo still configured.
  if (secretsToWrite.length === SECRETS.length) print(DEMO_LOGIN);
}

/** Writes whichever of the demo's files are missing, and changes no existing file. */
export async function initDemo(directory: string, port: number): Promise<void> {
  const config = join(directory, 'config');
  const wasWritten: boolean[] = [];
  // Each object is looked up by its key, so that an object that the admin has moved to another file is not written
  // again. The Server object has no key, and is listed under ''.
  const existing = await catalogIn(directory);
  for (const [name, object] of Object.entries(demoObjects(port))) {
    if (!existing.keysOf(object.type).includes(object.key ?? ''))
      wasWritten.push(await writeIfMissing(join(config, name), () => objectFile(object), PUBLIC_FILE_MODE));
  }
  const usersFileContent = async (): Promise<string> =>
    jsonText({ version: 1, users: [{ ...ALICE, passwordHash: await hashPassword(DEMO_USER.password) }] });
  wasWritten.push(await writeIfMissing(join(config, SCHEMA_FILE), () => jsonText(jsonSchema()), PUBLIC_FILE_MODE));
  wasWritten.push(await writeIfMissing(join(config, USERS_FILE), usersFileContent));
  for (const [path, , , makeContent] of SECRETS)
    wasWritten.push(await writeIfMissing(join(directory, path), makeContent));
  if (needsFactorSecret(await catalogIn(directory)))
    wasWritten.push(await writeIfMissing(join(directory, SECOND_FACTOR_FILE), newSecret));

  if (!wasWritten.includes(true)) print('Nothing was missing.');
  print(`${DEMO_LOGIN} To serve it: signet serve --config ${shellWord(config)}`);
}
