import { createHash, createHmac, generateKeyPairSync, randomBytes, sign } from 'node:crypto';
import { isoCBOR } from '@simplewebauthn/server/helpers';
import type { Agent, Page } from './agent.js';
import { requestUrl } from './flows.js';
import { MockSp } from './mock-peers.js';
import { filePeer, idp, Site, template } from './site.js';
import { statusOf, textIn } from './xml.js';

export const MFA = 'https://refeds.org/profile/mfa';
export const MULTIPLE_AUTHN = 'http://schemas.microsoft.com/claims/multipleauthn';
export const FACTOR_SECRET = 'a secret that is long enough';
export const ASKS_FOR_FACTOR = 'One more step';
export const ENROLS = 'Set up a second factor';
export const SHOWS_CODES = 'Save your recovery codes';

/** The SP `wiki` accepts any login, whereas `payroll` has requireSecondFactor. */
export const wiki = new MockSp('wiki');
export const payroll = new MockSp('payroll');

/** Creates, but does not start, an IdP with second factors enabled and the SPs `wiki` and `payroll`. */
export function factorSite(secondFactor = {}, more: Record<string, object> = {}) {
  const objects = [
    idp({
      peerSamlMetadataIds: ['wiki', 'payroll'],
      secondFactor: { secret: FACTOR_SECRET, ...secondFactor },
      ...more.idp,
    }),
    template(more.template),
    filePeer('wiki'),
    filePeer('payroll', { requireSecondFactor: true }),
    ...Object.values(more.objects ?? []),
  ];
  const files = { ...wiki.files(), ...payroll.files(), ...more.files };
  return Site.create(objects, { files, server: { store: { directory: 'store' }, ...more.server } });
}

/** Returns `requestUrl` options that add a RequestedAuthnContext with these classes. */
export const requestingContext = (classes: string[], Comparison = 'exact') => ({
  body: `<samlp:RequestedAuthnContext Comparison="${Comparison}">${classes.map((name) => `<saml:AuthnContextClassRef>${name}</saml:AuthnContextClassRef>`).join('')}</samlp:RequestedAuthnContext>`,
});

/**
 * Returns the AuthnContextClassRef of the page’s Response, or else its innermost status code. For a page without a SAML
 * message, returns the heading.
 */
export function outcome({ message, heading }: Page) {
  return message ? (textIn(message.xml, 'AuthnContextClassRef') ?? statusOf(message.xml).at(-1)) : heading;
}

const SP_URL_PREFIX = 'https://';
/** Sends an SP’s AuthnRequest to the IdP, and follows redirects until the browser would leave for the SP. */
export const visit = (site: Site, agent: Agent, peer = wiki, options = {}) =>
  agent.open(requestUrl(site, peer, options), SP_URL_PREFIX);
/** Submits the page’s first form, and follows redirects until the browser would leave for the SP. */
export const send = (agent: Agent, page: Page, fields: Record<string, string>) =>
  agent.follow(agent.submit(page, fields), SP_URL_PREFIX);
export const logInWithPassword = async (site: Site, agent: Agent, peer = wiki, options = {}) =>
  send(agent, await visit(site, agent, peer, options), { username: 'alice', password: 'wonderland' });

/** Submits the first form that has these field values. */
export function submitWhere(agent: Agent, page: Page, wanted: Record<string, string>) {
  const { action, fields } = page.forms.find(({ fields }) =>
    Object.entries(wanted).every(([name, value]) => fields[name] === value),
  );
  return agent.follow(agent.post(action, fields), SP_URL_PREFIX);
}

/** Extracts the TOTP secret from an enrolment page. */
export const appSecretIn = (page: Page) => /otpauth:[^"]*secret=(\w+)/.exec(page.body)[1];
export const recoveryCodesIn = (page: Page) => page.body.match(/(?<=<code>)\w{4}(-\w{4}){3}/g);

/** Computes a TOTP code (RFC 6238), independently of the library that Signet uses. */
export function totp(secret: string, time: number) {
  const bits = [...secret].map((letter) =>
    'ABCDEFGHIJKLMNOPQRSTUVWXYZ234567'.indexOf(letter).toString(2).padStart(5, '0'),
  );
  const key = Buffer.from(
    bits
      .join('')
      .match(/.{8}/g)
      .map((byte) => parseInt(byte, 2)),
  );
  const counter = Buffer.from(
    Math.floor(time / 30_000)
      .toString(16)
      .padStart(16, '0'),
    'hex',
  );
  const mac = createHmac('sha1', key).update(counter).digest();
  return String((mac.readUInt32BE(mac[19] & 15) & 0x7fffffff) % 1e6).padStart(6, '0');
}

/**
 * Enrols an authenticator app from its enrolment page. The returned `next` advances the clock of an in-process server
 * by one TOTP period, and returns the new code.
 */
export async function enrolApp(site: Site, agent: Agent, enrolmentPage: Page) {
  const secret = appSecretIn(enrolmentPage);
  const currentCode = () => totp(secret, Date.now() + site.clockOffset);
  const first = currentCode();
  const page = await send(agent, enrolmentPage, { code: first });
  return {
    secret,
    first,
    page,
    recoveryCodes: recoveryCodesIn(page),
    next: () => ((site.clockOffset += 30_000), currentCode()),
  };
}

/** Logs in and enrols an authenticator app at /account. Returns the browser and the result of `enrolApp`. */
export async function userWithTotp(site: Site, credentials = {}) {
  const agent = site.agent();
  return {
    agent,
    ...(await enrolApp(
      site,
      agent,
      await agent.logIn(`${site.idp}/account`, credentials).then(() => agent.get(`${site.idp}/account/app`)),
    )),
  };
}

const sha256 = (data: string | Buffer) => createHash('sha256').update(data).digest();
const PRESENT = 1;
const VERIFIED = 4;
const HAS_KEY = 64;

/** A software WebAuthn authenticator that lets a test override any field of its response. */
export class SoftPasskey {
  readonly id = randomBytes(16).toString('base64url');
  keys = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  userHandle: string;

  /** Returns the form action and fields that the page’s WebAuthn script would post. */
  answer(page: Page, changes: Record<string, unknown> = {}) {
    const { action, fields, passkeyOptions: options } = page.forms.find((form) => form.passkeyOptions);
    const { origin, hostname } = new URL(action);
    const {
      rpId = hostname,
      verified = true,
      present = true,
      counter = 0,
      attestation,
      id = this.id,
      userHandle,
      ...client
    } = changes;
    const type = options.user ? 'webauthn.create' : 'webauthn.get';
    const clientData = Buffer.from(JSON.stringify({ type, challenge: options.challenge, origin, ...client }));
    const flags = (present ? PRESENT : 0) | (verified ? VERIFIED : 0) | (options.user ? HAS_KEY : 0);
    const data = Buffer.concat([sha256(rpId), Buffer.of(flags, 0, 0, 0, counter)]);
    const parts = options.user
      ? { attestationObject: this.attestationOf(data, attestation) }
      : {
          authenticatorData: data,
          signature: sign('sha256', Buffer.concat([data, sha256(clientData)]), this.keys.privateKey),
        };
    this.userHandle = options.user?.id ?? this.userHandle;
    const encoded = Object.entries({ ...parts, clientDataJSON: clientData }).map(([name, bytes]) => [
      name,
      Buffer.from(bytes).toString('base64url'),
    ]);
    const response = { ...Object.fromEntries(encoded), userHandle: userHandle ?? this.userHandle };
    return { action, fields: { ...fields, passkey: JSON.stringify({ id, response }) } };
  }

  use(agent: Agent, page: Page, changes = {}) {
    const { action, fields } = this.answer(page, changes);
    return agent.follow(agent.post(action, fields), SP_URL_PREFIX);
  }

  private attestationOf(data: Buffer, { fmt = 'none', attStmt = new Map() } = {}) {
    const { x, y } = this.keys.publicKey.export({ format: 'jwk' });
    const bytes = (text: string) => Buffer.from(text, 'base64url');
    const key = isoCBOR.encode(
      new Map([
        [1, 2],
        [3, -7],
        [-1, 1],
        [-2, bytes(x)],
        [-3, bytes(y)],
      ]),
    );
    const authData = Buffer.concat([data, Buffer.alloc(16), Buffer.of(0, 16), bytes(this.id), key]);
    return isoCBOR.encode(new Map(Object.entries({ fmt, attStmt, authData })));
  }
}

/** Logs in and enrols a passkey at /account. */
export async function userWithPasskey(site: Site, credentials = {}, changes = {}) {
  const agent = site.agent();
  const passkey = new SoftPasskey();
  const page = await passkey.use(agent, await agent.logIn(`${site.idp}/account`, credentials), changes);
  return { agent, passkey, page, recoveryCodes: recoveryCodesIn(page) };
}
