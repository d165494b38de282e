import type { KeyPair } from '../../src/security/keystore/keystore.js';
import { tryLogin } from './flows.js';
import { issue, key, signerExtensions } from './keys.js';
import { keyDescriptor, MockIdp } from './mock-peers.js';
import { eventually } from './net.js';
import { filePeer, Site, sp } from './site.js';

const idp = new MockIdp('idp');
const bystander = new MockIdp('bystander');

/** Each has its own serial number. They share one RSA key, which takes long to make. */
export const signerBelow = (issuer: KeyPair, extensions = [], name = 'signer') =>
  issue(name, { issuer, privateKey: key('signer').privateKey, extensions: [...signerExtensions(), ...extensions] });

/** An SP with an IdP that lists these certificates, and a second IdP that has nothing to do with them. */
export async function siteTrusting(listed: KeyPair[], settings: object, { server = {}, files = {} } = {}) {
  const keys = listed.map((pair) => keyDescriptor('signing', [pair])).join('');
  const site = await Site.create(
    [
      sp({ peerSamlMetadataIds: ['idp', 'bystander'], qualifyUserIds: true, certPathValidationEnabled: true }),
      filePeer('idp', settings),
      filePeer('bystander'),
    ],
    { server: { admin: {}, ...server }, files: { ...idp.files({ keys }), ...bystander.files(), ...files } },
  );
  const attempt = async (peer: MockIdp, signer: MockIdp) => {
    const at = (seconds: number) => new Date(Date.now() + site.clockOffset + seconds * 1000).toISOString();
    const header = { IssueInstant: at(0) };
    const until = { NotOnOrAfter: at(300) };
    const parts = { header, confirmation: until, conditions: until, authn: { AuthnInstant: at(0) } };
    const make = (to) => peer.response(to, signer.sign(peer.assertion({ ...to, ...parts })), header);
    const { page, session } = await tryLogin(site, make, `?idp=${encodeURIComponent(peer.entityId)}`);
    return session ? 'in' : (await eventually(() => site.causeOf(page))).code;
  };
  const watches = () => site.config.fetchers.revocations.all.map(({ fetcher }) => fetcher);
  return Object.assign(site, {
    /** "in", or the code of the refusal. */
    logIn: (signing: KeyPair) => attempt(idp, new MockIdp('idp', { signing })),
    bystanderLogsIn: () => attempt(bystander, bystander),
    /** Does what the timers will, and gives the reasons for which answers were not taken. */
    async fetchAgain(urlEnd = '') {
      await Promise.all(watches().flatMap(({ pending, fetching }) => [pending, fetching]));
      await Promise.all(
        watches()
          .filter(({ options }) => options.url.endsWith(urlEnd))
          .map((watch) => watch.refreshNow()),
      );
      return watches()
        .flatMap(({ failure }) => failure?.message ?? [])
        .join();
    },
    watches,
  });
}
