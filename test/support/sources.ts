import { signet } from './command.js';
import { postSoap, requestUrl, tryLogin } from './flows.js';
import { key, pems } from './keys.js';
import { aggregate, type MockIdp, type MockSp, nameId } from './mock-peers.js';
import { eventually, metadataServer } from './net.js';
import { Site } from './site.js';
import { signXml } from './xml.js';

export const FEDERATION = key('federation');

export const signedAggregate = (entities: string[], more = {}, signer = FEDERATION) =>
  signXml(aggregate(entities, { ID: '_all', ...more }), 'EntitiesDescriptor', signer, { location: 'prepend' });

/**
 * Describes one metadata source. `file` or `url` holds the XML to supply that way, and `signed` requires the
 * federation’s signature. Other properties are copied to the SamlMetadata object.
 */
export type Source = { file?: string; url?: string; signed?: boolean } & Record<string, unknown>;

/** Starts an endpoint with these metadata sources, in this order, and a mock HTTP server for each URL source. */
export async function siteWith(
  endpoint: object,
  sources: Record<string, Source>,
  { objects = [], server = {}, down = [] } = {},
) {
  const files = { 'signer.pem': pems(FEDERATION) };
  const publishers = {};
  const declared = [];
  for (const [name, { file, url, signed, ...more }] of Object.entries(sources)) {
    if (file) files[`metadata/${name}.xml`] = file;
    else if (!more.mdqUrl) publishers[name] = await metadataServer(url);
    const from = file ? { file: `metadata/${name}.xml` } : { url: publishers[name]?.url };
    declared.push({
      type: 'SamlMetadata',
      key: name,
      ...from,
      ...(signed && { signerCertificateFile: 'signer.pem' }),
      ...more,
    });
  }
  const takeDown = (name: string) => (publishers[name].handle = (response) => response.writeHead(500).end());
  down.forEach(takeDown);
  const site = await Site.create(
    [{ ...endpoint, peerSamlMetadataIds: Object.keys(sources) }, ...declared, ...objects],
    { files, server },
  );
  const feeds = () => [...site.config.feeds.values()];
  const start = async () => {
    await site.start();
    await eventually(() => feeds().every(({ nextFetchAt }) => nextFetchAt));
  };
  await start();
  return Object.assign(site, {
    takeDown,
    /** Publishes new metadata and refreshes the feed. Returns the error code if Signet rejects the document. */
    async publish(name: string, body: string) {
      Object.assign(publishers[name], { body, handle: undefined });
      const feed = feeds().find(({ source }) => source.key === name);
      await feed.refresh();
      return feed.failure?.code;
    },
    async restart() {
      await site.stop();
      await start();
    },
    check: async () => (await signet(['check', '--json', '--config', site.folder.root])).json(),
  });
}

/** Attempts a login at Signet’s SP with a Response from this mock IdP. */
export const logInFrom = (site: Site, peer: MockIdp, parts = {}) =>
  tryLogin(site, (to) => peer.login(to, parts), `?idp=${encodeURIComponent(peer.entityId)}`);

/** Returns the user ID that a login from this IdP produces, or undefined if the IdP is unknown or rejected. */
export async function userFrom(site: Site, peer: MockIdp) {
  const known = (await site.agent().get(`${site.sp}/login?idp=${encodeURIComponent(peer.entityId)}`)).status === 303;
  return known ? (await logInFrom(site, peer)).session?.userId : undefined;
}

const namesIn = (xml = '') =>
  [...xml.matchAll(/<saml:Attribute [^>]*?\bName="([^"]*)"/g)].map((match) => match[1]).join();

/** Returns the comma-separated names of the attributes that an SP receives in a login to the ACS URL `acs`. */
export async function loginAttributes(site: Site, peer: MockSp, acs = peer.acs) {
  const url = requestUrl(site, peer, { header: { AssertionConsumerServiceURL: acs } });
  return namesIn((await site.agent().logIn(url, { stopAt: acs })).message?.xml);
}

/** Returns the comma-separated names of the attributes that an SP receives for an AttributeQuery about alice. */
export async function queryAttributes(site: Site, peer: MockSp) {
  const query = peer.sign(peer.message('AttributeQuery', {}, `<saml:Subject>${nameId('alice')}</saml:Subject>`));
  return namesIn((await postSoap(site, `${site.idp}/AttributeService`, query)).body);
}
