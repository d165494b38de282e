import { generateKeyPairSync } from 'node:crypto';
import { readFileSync } from 'node:fs';
import Provider from 'oidc-provider';
import { Agent } from '../../support/agent.js';
import { mustRun } from '../../support/command.js';
import { MFA } from '../../support/factors.js';
import { Folder } from '../../support/files.js';
import { freePort, serveHttp } from '../../support/net.js';
import { answers, startDaemon } from './daemon.js';

/** The client secret contains characters that must be escaped for HTTP Basic authentication. */
const CLIENT = { clientId: 'signet.example-1', clientSecret: 'a secret: with+odd/characters_=' };
const rsaKeys = () => generateKeyPairSync('rsa', { modulusLength: 2048 });

/**
 * Starts oidc-provider. It accepts any user name, and only carol’s mail address is verified. Its pages are plain forms,
 * so that a browser loads nothing else.
 */
export async function startOidcProvider(redirectUri: string) {
  const { url } = await serveHttp((request, response) =>
    (request.url.startsWith('/interaction/') ? interact : answer)(request, response),
  );
  const provider = new Provider(url, {
    clients: [{ client_id: CLIENT.clientId, client_secret: CLIENT.clientSecret, redirect_uris: [redirectUri] }],
    claims: { email: ['email', 'email_verified'], profile: ['name'] },
    acrValues: [MFA],
    findAccount: (_, sub) => ({
      accountId: sub,
      claims: () => ({ sub, name: 'Carol Example', email: `${sub}@example.org`, email_verified: sub === 'carol' }),
    }),
    pkce: { required: () => true },
    features: { devInteractions: { enabled: false } },
    jwks: { keys: [rsaKeys().privateKey.export({ format: 'jwk' })] },
    cookies: { keys: ['cookie key'] },
    ttl: { AccessToken: 600, Grant: 600, IdToken: 600, Interaction: 600, Session: 600 },
  });
  const answer = provider.callback();

  async function interact(request, response) {
    const query = new URL(request.url, url).searchParams;
    const accountId = query.get('login');
    if (!accountId)
      return response
        .setHeader('content-type', 'text/html')
        .end('<h1>Provider</h1><form><label>Account <input name="login"></label><button>Go on</button></form>');
    const grant = new provider.Grant({ accountId, clientId: CLIENT.clientId });
    grant.addOIDCScope('openid email profile');
    await provider.interactionFinished(request, response, {
      login: { accountId, acr: query.get('acr') ?? undefined },
      consent: { grantId: await grant.save() },
    });
  }
  return { issuer: url, ...CLIENT };
}

const glewlwydConfig = (folder, port: number) => `
port=${port}
bind_address="127.0.0.1"
external_url="http://127.0.0.1:${port}"
api_prefix="api"
login_url="login.html"
log_mode="console"
log_level="DEBUG"
cookie_secure=0
admin_scope="g_admin"
profile_scope="g_profile"
user_module_path="/usr/lib/glewlwyd/user"
client_module_path="/usr/lib/glewlwyd/client"
user_auth_scheme_module_path="/usr/lib/glewlwyd/scheme"
plugin_module_path="/usr/lib/glewlwyd/plugin"
hash_algorithm="SHA512"
database={ type="sqlite3" path="${folder.path('glewlwyd.db')}" }
`;

/** Starts glewlwyd. Its login pages are scripts that call its REST API, so `logIn` makes the same calls. */
export async function startGlewlwyd(redirectUri: string) {
  const folder = new Folder();
  const port = await freePort();
  const api = `http://127.0.0.1:${port}/api`;
  await mustRun('sqlite3', [folder.path('glewlwyd.db')], {
    input: readFileSync('/usr/share/dbconfig-common/data/glewlwyd/install/sqlite3'),
  });
  await startDaemon(
    folder,
    ['glewlwyd', `--config-file=${folder.write('glewlwyd.conf', glewlwydConfig(folder, port))}`],
    answers(`${api}/auth/scheme/`),
  );

  async function call(agent: Agent, path: string, body: object, method = 'POST') {
    const page = await agent.request(api + path, {
      method,
      body: JSON.stringify(body),
      headers: { 'content-type': 'application/json' },
    });
    if (page.status !== 200) throw new Error(`${path} gave ${page.status}: ${page.body}\n${folder.read('peer.log')}`);
  }
  const admin = new Agent();
  const { privateKey, publicKey } = rsaKeys();
  const issuer = `${api}/oidc`;
  const parameters = {
    iss: issuer,
    'jwt-type': 'rsa',
    'jwt-key-size': '256',
    key: privateKey.export({ type: 'pkcs8', format: 'pem' }),
    cert: publicKey.export({ type: 'spki', format: 'pem' }),
    'jwks-show': true,
    'access-token-duration': 600,
    'refresh-token-duration': 600,
    'code-duration': 600,
    'auth-type-code-enabled': true,
    'pkce-allowed': true,
    'pkce-required': true,
    'subject-type': 'public',
    'name-claim': 'mandatory',
    'email-claim': 'mandatory',
  };
  const client = { clientId: 'signet', clientSecret: 'client-secret' };
  await call(admin, '/auth/', { username: 'admin', password: 'password' });
  await call(admin, '/mod/plugin/', { module: 'oidc', name: 'oidc', display_name: 'OIDC', parameters });
  await call(
    admin,
    '/scope/openid',
    { display_name: 'OpenID', description: 'OpenID', password_required: true, scheme: {} },
    'PUT',
  );
  await call(admin, '/user/', {
    username: 'carol',
    name: 'Carol Example',
    email: 'carol@example.org',
    password: 'her password',
    scope: ['openid', 'g_profile'],
    enabled: true,
  });
  await call(admin, '/client/', {
    client_id: client.clientId,
    name: 'Signet',
    confidential: true,
    password: client.clientSecret,
    redirect_uri: [redirectUri],
    authorization_type: ['code'],
    token_endpoint_auth_method: ['client_secret_basic'],
    scope: [],
    enabled: true,
  });

  async function logIn(agent: Agent) {
    await call(agent, '/auth/', { username: 'carol', password: 'her password' });
    await call(agent, `/auth/grant/${client.clientId}`, { scope: 'openid' }, 'PUT');
  }
  return { source: { issuer, ...client }, logIn, log: () => folder.read('peer.log') };
}
