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

/** One SamlMetadata: `file` or `url` is the document, `signed` wants the federation’s signature, and the rest is kept. */
export type Source = { file?: string; url?: string; signed?: boolean } & Record<string, unknown>;

/** An endpoint whose peers come from these sources, in this order, with a publisher for each URL. */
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
    /** Gives the code of the refusal, if the copy is refused. */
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

export const logInFrom = (site: Site, peer: MockIdp, parts = {}) =>
  tryLogin(site, (to) => peer.login(to, parts), `?idp=${encodeURIComponent(peer.entityId)}`);

/** The user ID that this IdP’s key earns, if any. */
export async function userFrom(site: Site, peer: MockIdp) {
  const known = (await site.agent().get(`${site.sp}/login?idp=${encodeURIComponent(peer.entityId)}`)).status === 303;
  return known ? (await logInFrom(site, peer)).session?.userId : undefined;
}

const namesIn = (xml = '') =>
  [...xml.matchAll(/<saml:Attribute [^>]*?\bName="([^"]*)"/g)].map((match) => match[1]).join();

/** The names of the attributes that an SP gets in a login that goes to `acs`. */
export async function loginAttributes(site: Site, peer: MockSp, acs = peer.acs) {
  const url = requestUrl(site, peer, { header: { AssertionConsumerServiceURL: acs } });
  return namesIn((await site.agent().logIn(url, { stopAt: acs })).message?.xml);
}

export async function queryAttributes(site: Site, peer: MockSp) {
  const query = peer.sign(peer.message('AttributeQuery', {}, `<saml:Subject>${nameId('alice')}</saml:Subject>`));
  return namesIn((await postSoap(site, `${site.idp}/AttributeService`, query)).body);
}
