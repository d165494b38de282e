// ADMIN_TOKEN=... node tenants.js KEY.pem CERTIFICATE.pem
// Add a customer: curl -X PUT -H "Authorization: Bearer $ADMIN_TOKEN" --data-binary @idp.xml localhost:3000/tenants/acme
import { createHash, timingSafeEqual } from 'node:crypto';
import express from 'express';
import { ConfigError, createSignet } from 'signet-saml';

const port = Number(process.env.PORT ?? 3000);
const [keyFile, certificateFile] = process.argv.slice(2);
if (!process.env.ADMIN_TOKEN) throw new Error('Set ADMIN_TOKEN.');

/** Stands in for a table in your database: each customer’s name, and their IdP’s metadata. */
let tenants = new Map();

const configOf = (rows) => [
  { type: 'Server', publicUrl: `http://localhost:${port}` },
  { type: 'Keystore', key: 'keys', privateKey: { file: keyFile }, certificateFile },
  ...[...rows].flatMap(([key, xml]) => [
    { type: 'SamlMetadata', key, xml },
    {
      type: 'SamlSPEndpoint',
      key,
      contextPath: `/sso/${key}`,
      keystore: { keystoreId: 'keys' },
      peerSamlMetadataIds: [key],
      defaultReturnTo: `/app/${key}`,
    },
  ]),
];

const signet = await createSignet({ config: configOf(tenants), logger: console });

/** One at a time, so that each starts from the rows that the last has saved. */
let saving = Promise.resolve();
function save(key, xml) {
  const saved = saving.then(async () => {
    const rows = new Map(tenants).set(key, xml);
    await signet.update(configOf(rows));
    tenants = rows;
  });
  saving = saved.catch(() => {});
  return saved;
}

const digest = (text = '') => createHash('sha256').update(text).digest();
const isAdmin = ({ headers }) =>
  timingSafeEqual(digest(headers.authorization), digest(`Bearer ${process.env.ADMIN_TOKEN}`));

const app = express();
app.use(signet.router);

app.put('/tenants/:tenant', express.text({ type: () => true, limit: '1mb' }), async (request, response) => {
  if (!isAdmin(request)) return response.sendStatus(401);
  try {
    await save(request.params.tenant, request.body);
    response.json(signet.connection(request.params.tenant));
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    response.status(400).json(error.problems);
  }
});

app.get(
  '/app/:tenant',
  signet.requireLogin((request) => request.params.tenant),
  (request, response) => response.json({ tenant: request.params.tenant, ...request.identity }),
);

app.listen(port, '127.0.0.1', () => console.log(`Listening on http://localhost:${port}`));
