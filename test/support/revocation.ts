import type { KeyPair } from '../../src/security/keystore/keystore.js';
import { tryLogin } from './flows.js';
import { issue, key, signerExtensions } from './keys.js';
import { keyDescriptor, MockIdp } from './mock-peers.js';
import { eventually } from './net.js';
import { filePeer, Site, sp } from './site.js';

const idp = new MockIdp('idp');
const bystander = new MockIdp('bystander');

/**
 * Issues a signing certificate under `issuer`, with its own serial number. All of them share one RSA key, because
 * generating one is slow.
 */
export const signerBelow = (issuer: KeyPair, extensions = [], name = 'signer') =>
  issue(name, { issuer, privateKey: key('signer').privateKey, extensions: [...signerExtensions(), ...extensions] });

/** Creates an SP with two IdPs: `idp`, whose metadata lists these certificates, and the unrelated `bystander`. */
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
    const expiry = { NotOnOrAfter: at(300) };
    const parts = { header, confirmation: expiry, conditions: expiry, authn: { AuthnInstant: at(0) } };
    const make = (to) => peer.response(to, signer.sign(peer.assertion({ ...to, ...parts })), header);
    const { page, session } = await tryLogin(site, make, `?idp=${encodeURIComponent(peer.entityId)}`);
    return session ? 'in' : (await eventually(() => site.causeOf(page))).code;
  };
  const watches = () => site.config.fetchers.revocations.statuses.map(({ fetcher }) => fetcher);
  return Object.assign(site, {
    /** Attempts a login signed with this key. Returns "in" on success, and otherwise the error code. */
    logIn: (signing: KeyPair) => attempt(idp, new MockIdp('idp', { signing })),
    bystanderLogsIn: () => attempt(bystander, bystander),
    /** Fetches revocation data again, as the timers would, and returns the messages of any failures. */
    async fetchAgain(urlEnd = '') {
      await Promise.all(watches().flatMap(({ pending, fetching }) => [pending, fetching]));
      await Promise.all(
        watches()
          .filter(({ options }) => options.url.endsWith(urlEnd))
          .map((revocationFetcher) => revocationFetcher.refreshNow()),
      );
      return watches()
        .flatMap(({ failure }) => failure?.message ?? [])
        .join();
    },
    watches,
  });
}
