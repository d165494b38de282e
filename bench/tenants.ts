import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import sqlite, { type Database } from 'node-sqlite3-wasm';
import { createSignet, type Signet } from '../src/index.js';
import { createTestIdp } from '../src/testing.js';
import { pemOf, SP_KEY } from './fixture.js';
import { median, medians, show, target, upTo } from './measure.js';

const TENANTS = 100_000;
const LOGINS = 101;
const PUBLIC_URL = 'https://app.example.org';

/** Creates a table of customers. Each row has its own text, so that no tenant can reuse another's parsed metadata. */
function databaseWith(count: number, path: string, metadata: string): Database {
  const db = new sqlite.Database(path);
  db.exec('CREATE TABLE customers (id INTEGER PRIMARY KEY, key TEXT UNIQUE, xml TEXT); BEGIN');
  const insert = db.prepare('INSERT INTO customers (key, xml) VALUES (?, ?)');
  for (const at of upTo(count)) insert.run([`tenant${at}`, `${metadata}<!-- ${at} -->`]);
  insert.finalize();
  db.exec('COMMIT');
  return db;
}

const signetOn = (db: Database): Promise<Signet> =>
  createSignet({
    config: [
      { type: 'Server', publicUrl: PUBLIC_URL },
      { type: 'Keystore', key: 'keys', privateKey: pemOf(SP_KEY), certificateFile: { text: SP_KEY.certificate.pem } },
    ],
    tenants: {
      defaults: { keystore: { keystoreId: 'keys' } },
      load(key) {
        const row = db.get('SELECT id, xml FROM customers WHERE key = ?', key) as { id: number; xml: string } | null;
        return row && { id: row.id, idp: { xml: row.xml } };
      },
    },
  });

async function elapsed(work: () => Promise<unknown>): Promise<number> {
  const began = performance.now();
  await work();
  return performance.now() - began;
}

function heapMegabytes(): number {
  gc?.();
  return process.memoryUsage().heapUsed / 1e6;
}

/** Measures the start, a tenant's first login and the cache's size, with the tenants in an SQLite file. */
export async function tenants(): Promise<void> {
  const folder = mkdtempSync(join(tmpdir(), 'signet-bench-'));
  const idp = createTestIdp();
  const empty = databaseWith(0, join(folder, 'empty'), idp.metadata);
  const full = databaseWith(TENANTS, join(folder, 'full'), idp.metadata);
  try {
    const startOn = (db: Database) => () => elapsed(async () => (await signetOn(db)).close());
    const starts = await medians(21, { none: startOn(empty), many: startOn(full) });
    show('Start with no tenants', starts.none, 'ms');
    show(`Start with ${TENANTS} tenants`, starts.many, 'ms');

    const signet = await signetOn(full);
    // The test IdP runs in this process. Only the time inside Signet's `fetch` is counted.
    async function timeLogin(key: string): Promise<number> {
      let total = 0;
      const fetch = async (request: Request): Promise<Response | undefined> => {
        const began = performance.now();
        const response = await signet.fetch(request);
        total += performance.now() - began;
        return response;
      };
      await idp.logIn(`${PUBLIC_URL}/sso/${key}/login`, 'alice', { fetch });
      return total;
    }
    const [first, second]: [number[], number[]] = [[], []];
    for (const at of upTo(LOGINS)) {
      first.push(await timeLogin(`tenant${at * 900}`));
      second.push(await timeLogin(`tenant${at * 900}`));
    }
    show('A tenant’s second login', median(second), 'ms');
    target('Its first login takes longer by', median(first) - median(second), 'ms', { atMost: 20 });

    const before = heapMegabytes();
    for (const at of upTo(10_000)) {
      await signet.tenants.connection(`tenant${at}`);
      if ([1000, 10_000].includes(at + 1))
        show(`Heap growth after ${at + 1} tenants were used`, heapMegabytes() - before, 'MB');
    }
    await signet.close();
  } finally {
    await idp.close();
    for (const db of [empty, full]) db.close();
    rmSync(folder, { recursive: true });
  }
}
