import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { writeAtomically } from '../base/files.js';
import { Catalog } from '../config/catalog.js';
import { FileCache } from '../config/file-cache.js';
import { Findings } from '../config/findings.js';
import { jsonSchema, type Kind } from '../config/schema/kinds.js';
import { generateKeyPair } from '../pki/generate.js';
import { Keystore } from '../pki/keystore.js';
import { hashPassword } from '../users/password.js';
import { DEMO_USER } from '../users/source.js';
import { ALICE, demoObjects, KEYSTORE_PASSWORD, SCHEMA_FILE, USERS_FILE } from './demo.js';
import { withNewKey } from './keys.js';
import { print } from './output.js';

const DEMO_DAYS = 1825;
const PUBLIC_FILE = 0o644;

const json = (value: unknown): string => `${JSON.stringify(value, null, 2)}\n`;

function demoKeystore(commonName: string, chain: boolean): Buffer {
  const order = { type: 'rsa-2048', days: DEMO_DAYS } as const;
  const signing = generateKeyPair({ ...order, commonName, chain }, Date.now());
  const decryption = generateKeyPair({ ...order, commonName: `${commonName} decryption`, chain: false }, Date.now());
  return withNewKey(Keystore.empty(KEYSTORE_PASSWORD), 'signing', signing)
    .withKeyPair('decryption', decryption)
    .toFile();
}

export async function init(directory: string, port: number): Promise<void> {
  const config = join(directory, 'config');
  const written: string[] = [];
  const fill = async (path: string, content: () => string | Buffer | Promise<string>, mode?: number): Promise<void> => {
    if (existsSync(path)) return;
    await writeAtomically(path, await content(), mode);
    written.push(path);
  };

  // An object that has moved to another file is not missing.
  const existing = await Catalog.read(config, new FileCache(), new Findings());
  for (const [name, object] of Object.entries(demoObjects(port))) {
    if (!existing.keysOf(object.type as Kind).includes(object.key ?? ''))
      await fill(join(config, name), () => json({ $schema: `./${SCHEMA_FILE}`, ...object }), PUBLIC_FILE);
  }
  await fill(join(config, SCHEMA_FILE), () => json(jsonSchema()), PUBLIC_FILE);
  await fill(join(config, USERS_FILE), async () =>
    json({ version: 1, users: [{ ...ALICE, passwordHash: await hashPassword(DEMO_USER.password) }] }),
  );
  await fill(join(directory, 'keystores/idp.p12'), () => demoKeystore('Signet demo IdP', true));
  await fill(join(directory, 'keystores/sp.p12'), () => demoKeystore('Signet demo SP', false));
  await fill(join(directory, 'keystores/persistent-id.secret'), () => `${randomBytes(32).toString('base64url')}\n`);

  print(written.length > 0 ? written.map((path) => `Wrote ${path}`) : 'Nothing was missing.');
  print(
    `The demo user is ${DEMO_USER.name}, with the password ${DEMO_USER.password}. To serve it: signet serve --config ${config}`,
  );
}
