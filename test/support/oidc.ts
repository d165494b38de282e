import { createHash, generateKeyPairSync, randomUUID, sign } from 'node:crypto';
import { text } from 'node:stream/consumers';
import { serveHttp } from './net.js';

const encode = (value: object) => Buffer.from(JSON.stringify(value)).toString('base64url');
const newKeys = () => generateKeyPairSync('rsa', { modulusLength: 2048 });
let keys;

/** Starts a mock OpenID provider that logs in without a prompt. A test can alter any response through `next`. */
export async function mockProvider(key = 'provider') {
  keys ??= { own: newKeys(), other: newKeys() };
  const grants = new Map();
  const state = { next: {}, asked: [], calls: [] };

  function idToken({ nonce }) {
    const { claims, header, signer = 'own' } = state.next;
    const now = Math.floor(Date.now() / 1000);
    const body = {
      iss: url,
      aud: 'signet',
      sub: 'u-1',
      iat: now,
      exp: now + 300,
      nonce,
      email: 'carol@example.org',
      email_verified: true,
      ...claims,
    };
    const signed = `${encode({ alg: 'RS256', ...header })}.${encode(body)}`;
    return `${signed}.${sign('sha256', Buffer.from(signed), keys[signer].privateKey).toString('base64url')}`;
  }

  async function token(request) {
    const form = new URLSearchParams(await text(request));
    const grant = grants.get(form.get('code'));
    const challenge = createHash('sha256')
      .update(form.get('code_verifier') ?? '')
      .digest('base64url');
    const isClient = request.headers.authorization === `Basic ${btoa('signet:client-secret')}`;
    if (!isClient || grant?.code_challenge !== challenge || grant.redirect_uri !== form.get('redirect_uri'))
      return { error: 'invalid_grant' };
    return { access_token: 'token', token_type: 'Bearer', id_token: idToken(grant) };
  }

  const documents = {
    '/.well-known/openid-configuration': () => ({
      issuer: url,
      authorization_endpoint: `${url}/authorize`,
      token_endpoint: `${url}/token`,
      userinfo_endpoint: `${url}/userinfo`,
      jwks_uri: `${url}/jwks`,
      ...state.next.metadata,
    }),
    '/jwks': () => ({ keys: [keys.own.publicKey.export({ format: 'jwk' })] }),
    '/token': token,
    '/userinfo': () => ({ sub: state.next.claims?.sub ?? 'u-1', name: 'Carol Example', ...state.next.userInfo }),
  };

  const { url, stop } = await serveHttp(async (request, response) => {
    const { pathname, searchParams } = new URL(request.url, url);
    state.calls.push(pathname);
    if (pathname === state.next.silentAt) return;
    if (pathname === '/authorize') {
      const authorizationRequest = Object.fromEntries(searchParams);
      const code = randomUUID();
      grants.set(code, authorizationRequest);
      state.asked.push(authorizationRequest);
      const query = new URLSearchParams({ state: authorizationRequest.state, ...(state.next.answer ?? { code }) });
      return response.writeHead(303, { location: `${authorizationRequest.redirect_uri}?${query}` }).end();
    }
    const body = await documents[pathname](request);
    response.writeHead(body.error ? 400 : 200, { 'content-type': 'application/json' }).end(JSON.stringify(body));
  });
  const source = (more = {}) => ({
    type: 'OidcUserSource',
    key,
    issuer: url,
    clientId: 'signet',
    clientSecret: 'client-secret',
    ...more,
  });
  return Object.assign(state, { url, stop, source });
}
