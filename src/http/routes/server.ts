import type { AnyEndpoint } from '../../config/model.js';
import { hostnameOf, hostOf } from '../host.js';
import type { HttpContext } from '../http-context.js';
import { indexPage } from '../pages/common.js';
import { jsonReply, pageReply, type Reply } from '../reply.js';
import type { PathHandler, Route } from '../route.js';

async function readiness({ resources }: HttpContext): Promise<Reply> {
  const problem = await resources.readiness.currentProblem();
  return problem ? jsonReply({ status: 'unavailable', code: problem.code }, 503) : jsonReply({ status: 'ready' });
}

/** Lists the endpoints on the requested host, so that one organisation's host does not name the others. */
function index({ request, texts, endpoints, deployment }: HttpContext): Reply {
  const endpointsOn = (hostname: string): AnyEndpoint[] =>
    [...endpoints.values()].filter((endpoint) => hostnameOf(endpoint) === hostname);
  const onThisHost = endpointsOn(hostOf(request.headers.host).hostname);
  const listed = onThisHost.length > 0 ? onThisHost : endpointsOn(new URL(deployment.server.publicUrl).hostname);
  return pageReply(indexPage(texts, listed));
}

const getOnly = (name: string, handle: Route['handle']): PathHandler => ({
  routesFor: () => ({ GET: { name, handle } }),
});

/** The paths that only the standalone server has. An embedding application provides its own. */
export const SERVER_ROUTES: ReadonlyMap<string, PathHandler> = new Map([
  ['/', getOnly('index', index)],
  ['/healthz', getOnly('healthz', () => jsonReply({ status: 'ok' }))],
  ['/readyz', getOnly('readyz', readiness)],
]);
