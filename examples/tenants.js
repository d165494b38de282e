// npm install express node-sqlite3-wasm
// ADMIN_TOKEN=... node tenants.js KEY.pem CERTIFICATE.pem
// Add a customer, and get the link to their set-up page:
// curl -X POST -H "Authorization: Bearer $ADMIN_TOKEN" localhost:3000/tenants/acme
import { hash, randomBytes } from 'node:crypto';
import express from 'express';
import sqlite from 'node-sqlite3-wasm';
import { createSignet } from 'signet-saml';

const { ADMIN_TOKEN, PORT = 3000, DATABASE = 'customers.sqlite' } = process.env;
const [keyFile, certificateFile] = process.argv.slice(2);
if (!ADMIN_TOKEN || !certificateFile) throw new Error('Run: ADMIN_TOKEN=... node tenants.js KEY.pem CERTIFICATE.pem');
const publicUrl = `http://localhost:${PORT}`;

// AUTOINCREMENT never gives an ID twice, so a new customer with an old key inherits no session.
const db = new sqlite.Database(DATABASE);
db.exec(`CREATE TABLE IF NOT EXISTS customers (
  id INTEGER PRIMARY KEY AUTOINCREMENT, key TEXT UNIQUE NOT NULL, token_hash TEXT NOT NULL, metadata TEXT)`);
const customerWith = (key) => db.get('SELECT * FROM customers WHERE key = ?', key);
const tenantOf = ({ id, key, metadata }) => ({
  id,
  idp: metadata === null ? undefined : { xml: metadata },
  sp: { defaultReturnTo: `/app/${key}` },
});

const { router, tenants, identityOf } = await createSignet({
  config: [
    { type: 'Server', publicUrl },
    { type: 'Keystore', key: 'keys', privateKey: { file: keyFile }, certificateFile },
  ],
  tenants: {
    defaults: { keystore: { keystoreId: 'keys' } },
    load(key) {
      const customer = customerWith(key);
      return customer && tenantOf(customer);
    },
  },
  logger: console,
});

const app = express();
app.use(router);

app.get(
  '/app/:tenant',
  tenants.requireLogin((request) => request.params.tenant),
  (request, response) => response.json({ tenant: request.params.tenant, ...identityOf(request) }),
);

// Tokens are compared by their hashes, so the time of a comparison reveals nothing about them.
const hashOf = (token) => hash('sha256', String(token));

app.post('/tenants/:key', async ({ headers, params: { key } }, response) => {
  if (hashOf(headers.authorization) !== hashOf(`Bearer ${ADMIN_TOKEN}`)) return response.sendStatus(401);
  if (!/^[a-z][a-z\d-]{0,39}$/.test(key)) return response.status(400).json({ error: 'Use a-z, 0-9 and "-".' });
  if (customerWith(key)) return response.status(409).json({ error: 'A customer has this key.' });
  const token = randomBytes(24).toString('base64url');
  db.run('INSERT INTO customers (key, token_hash) VALUES (?, ?)', [key, hashOf(token)]);
  await tenants.refresh(key);
  response.status(201).json({ setUpUrl: `${publicUrl}/set-up/${key}?token=${token}` });
});

const escape = (text) => String(text).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
const listOf = (findings) =>
  `<ul>${findings.map(({ message, fix }) => `<li>${escape(message)} ${escape(fix)}</li>`).join('')}</ul>`;

async function setUpPage({ key, metadata }, result) {
  const { entityId, assertionConsumerUrl, metadataUrl } = await tenants.connection(key);
  const outcome = result?.ok
    ? `<p role="status">Saved. <a href="/app/${key}">Try to log in.</a></p>${listOf(result.warnings)}`
    : result && `<div role="alert"><p>Nothing was changed.</p>${listOf(result.problems)}</div>`;
  return `<!doctype html><html lang="en"><meta name="referrer" content="no-referrer"><title>Single sign-on</title>
    <h1>Single sign-on for ${key}</h1>
    <p>Give your identity provider <a href="${escape(metadataUrl)}">our metadata</a>, or these values:</p>
    <dl><dt>Entity ID<dd>${escape(entityId)}<dt>ACS URL<dd>${escape(assertionConsumerUrl)}</dl>
    ${outcome ?? ''}
    <form method="post"><label>Your identity provider’s metadata<br>
    <textarea name="metadata" rows="20" cols="100">${escape(metadata ?? '')}</textarea></label><br>
    <button>Check and save</button></form>`;
}

// The link's token stands in for your own login of the customer's admin.
app.all('/set-up/:key', express.urlencoded({ extended: false, limit: '1mb' }), async (request, response) => {
  const customer = customerWith(request.params.key);
  if (customer?.token_hash !== hashOf(request.query.token)) return response.sendStatus(404);
  if (request.method !== 'POST') return response.send(await setUpPage(customer));
  const changed = { ...customer, metadata: String(request.body?.metadata ?? '') };
  const result = await tenants.check(customer.key, tenantOf(changed));
  if (result.ok) {
    db.run('UPDATE customers SET metadata = ? WHERE id = ?', [changed.metadata, customer.id]);
    await tenants.refresh(customer.key);
  }
  response.status(result.ok ? 200 : 400).send(await setUpPage(changed, result));
});

app.listen(PORT, '127.0.0.1', () => console.log(`Listening on ${publicUrl}`));
