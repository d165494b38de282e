import { onTestFailed } from 'vitest';
import type { Agent, Page } from '../../support/agent.js';
import { MAIN, mustRun } from '../../support/command.js';
import { freePort, serveHttp } from '../../support/net.js';
import { filePeer, idp, Site, sp, template } from '../../support/site.js';
import { type SoapCalls, startTap } from './tap.js';

export interface Peer {
  /** The peer's metadata, as its own generator wrote it. */
  metadata: string;
  log?: () => string;
}

export interface Login {
  nameId: string;
  attributes: Record<string, string[]>;
}

/** An SP that is a server, and keeps sessions. */
export interface ServerSp extends Peer {
  loginUrl: string;
  logoutUrl: string;
  soapCalls: SoapCalls;
  session(agent: Agent): Promise<Login | undefined>;
}

/** An SP that is a library. The test passes the Response to it directly, so nothing listens at `acsUrl`. */
export interface LibrarySp extends Peer {
  acsUrl: string;
  loginUrl: string;
  accept(fields: Record<string, string>): Promise<Login>;
}

/** An IdP that is a library. It answers the AuthnRequest on a page with a login for alice. */
export interface LibraryIdp extends Peer {
  respond(page: Page): Promise<{ url: string; response: string }>;
}

/** Wraps single attribute values in arrays, for libraries that return a single value as a string. */
export const asLists = (attributes: object) =>
  Object.fromEntries(Object.entries(attributes).map(([name, value]) => [name, [value].flat()]));

/** Starts a peer that trusts the given Signet metadata. */
export type StartPeer<P> = (signetMetadata: string) => Promise<P>;

export const unservedUrl = async () => `http://127.0.0.1:${await freePort()}`;

/** Creates a site whose peers' metadata is added later. Its public URL is a proxy that records SOAP calls. */
export async function createSite(objects: object[], files = {}, server = {}) {
  // A placeholder server reserves the port, or another test run could take it in the seconds that peers need to start.
  const { port, stop: release } = await serveHttp((_, response) => response.writeHead(503).end());
  const { url, soapCalls } = await startTap(port);
  const site = await Site.create(objects, { port, files, server: { publicUrl: url, ...server } });
  const spawn = site.spawn.bind(site);
  return Object.assign(site, { soapCalls, spawn: () => (release(), spawn()) });
}

/** Exchanges metadata, unedited, between an endpoint and the peer that its `filePeer(name)` stands for. */
export async function exchangeMetadata<P extends Peer>(
  site: Site,
  endpoint: string,
  name: string,
  start: StartPeer<P>,
) {
  const { stdout } = await mustRun(process.execPath, [MAIN, 'metadata', endpoint, '--config', site.folder.root]);
  const peer = await start(stdout);
  site.folder.write(`metadata/${name}.xml`, peer.metadata);
  return peer;
}

export async function signetAsIdp<P extends Peer>(start: StartPeer<P>, more: Record<string, object> = {}) {
  const site = await createSite(
    [
      idp({ peerSamlMetadataIds: ['peer'], ...more.idp }),
      template(more.template),
      filePeer('peer', more.peer),
      ...Object.values(more.objects ?? []),
    ],
    more.files,
    more.server,
  );
  const peer = await exchangeMetadata(site, 'idp', 'peer', start);
  await site.spawn();
  return { site, peer };
}

export async function signetAsSp<P extends Peer>(start: StartPeer<P>, more: Record<string, object> = {}) {
  const site = await createSite([sp({ peerSamlMetadataIds: ['peer'], ...more.sp }), filePeer('peer', more.peer)]);
  const peer = await exchangeMetadata(site, 'sp', 'peer', start);
  await site.spawn();
  return { site, peer };
}

/** Creates a browser for one test. Peers explain errors only in their logs, so a failed test prints those logs. */
export function browserFor(site: Site, ...peers: Peer[]) {
  const agent = site.agent();
  onTestFailed(() => {
    const visits = agent.history.map(({ status, url }) => `${status} ${url.split('?')[0]}`);
    const signet = site.logs.slice(-5).map((line) => JSON.stringify(line));
    console.error([...visits, ...signet, ...peers.map(({ log }) => log?.().slice(-3000))].join('\n'));
  });
  return agent;
}

/**
 * Copies a browser with its current cookies, to show that a session ended on the server and not only in the browser.
 */
export function keepCookies(site: Site, agent: Agent) {
  const copy = site.agent();
  for (const [host, jar] of agent.cookies) copy.cookies.set(host, new Map(jar));
  return copy;
}
