import { request as httpRequest } from 'node:http';
import { Agent } from '../../support/agent.js';
import { serveHttp } from '../../support/net.js';
import { Site, type SiteOptions } from '../../support/site.js';

/** Starts two nodes behind a round-robin load balancer. It is their publicUrl, so SOAP calls also pass through it. */
export async function startCluster(objects: object[], { server, ...options }: SiteOptions) {
  const nodes: Site[] = [];
  const balancer = { turn: 0 };
  const { url } = await serveHttp((request, response) => {
    const { port } = nodes[balancer.turn++ % nodes.length];
    const { url: path, method, headers } = request;
    const onward = httpRequest({ host: '127.0.0.1', port, path, method, headers, agent: false }, (answer) =>
      answer.pipe(response.writeHead(answer.statusCode!, answer.headers)),
    );
    request.pipe(onward.on('error', () => response.writeHead(502).end()));
  });
  while (nodes.length < 2)
    nodes.push(await (await Site.create(objects, { ...options, server: { ...server, publicUrl: url } })).spawn());
  return { nodes, balancer };
}

/** Returns a browser that shares the cookies of `agent` and sends its requests directly to `node`. */
export const at = (node: Site, agent: Agent): Agent => Object.assign(node.agent(), { cookies: agent.cookies });
