import { requestUrl } from './flows.js';
import { MockSp } from './mock-peers.js';
import { filePeer, idp, Site, sp, template } from './site.js';
import { base64 } from './xml.js';

export const app = new MockSp('app');
export const upstreamUsers = { type: 'SamlUserSource', key: 'upstream', endpointId: 'sp' };

/** Starts Signet as a proxying IdP between the mock SP `app` and the given upstream IdPs. */
export function broker(upstreams, templateSettings = {}, spSettings = {}) {
  const objects = [
    idp({ userSourceId: 'upstream', peerSamlMetadataIds: ['app'], persistentIdSecret: 'secret' }),
    sp({ peerSamlMetadataIds: upstreams.map(({ name }) => name), qualifyUserIds: false, ...spSettings }),
    upstreamUsers,
    template(templateSettings),
    ...[app, ...upstreams].map(({ name }) => filePeer(name)),
  ];
  return Site.start(objects, { files: Object.assign(app.files(), ...upstreams.map((peer) => peer.files())) });
}

/**
 * Runs one login through the broker. In the result, `asked` is the AuthnRequest sent to the upstream IdP, and
 * `answered` is the Response sent to the downstream SP.
 */
export async function logInThroughBroker(
  site,
  upstream,
  { request = {}, parts = {}, reply = (to) => upstream.login(to, parts), agent = site.agent() } = {},
) {
  let page = await agent.get(requestUrl(site, app, request));
  if (!page.message)
    page = await agent.get(
      new RegExp(`href="([^"]*${upstream.name}\\.invalid[^"]*)"`).exec(page.body)[1].replace('&amp;', '&'),
    );
  const SAMLResponse = base64(reply({ sp: site.sp, requestId: page.message.id }));
  const finalPage = await agent.follow(
    agent.post(`${site.sp}/AssertionConsumerService`, { SAMLResponse }, { crossSite: true }),
    app.url,
  );
  return { agent, asked: page.message.xml, answered: finalPage.message?.xml, code: finalPage.code };
}
