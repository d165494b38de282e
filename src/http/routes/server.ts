import type { HttpContext } from '../http-context.js';
import { indexPage } from '../pages/common.js';
import { jsonReply, pageReply, type Reply } from '../reply.js';
import type { RoutesByMethod } from '../router.js';

async function readiness({ resources }: HttpContext): Promise<Reply> {
  const problem = await resources.readiness.currentProblem();
  return problem ? jsonReply({ status: 'unavailable', code: problem.code }, 503) : jsonReply({ status: 'ready' });
}

/** The routes that only the standalone server has. An embedding application provides its own. */
export const SERVER_ROUTES: ReadonlyMap<string, RoutesByMethod> = new Map<string, RoutesByMethod>([
  [
    '/',
    { GET: { name: 'index', handle: ({ texts, endpoints }) => pageReply(indexPage(texts, [...endpoints.values()])) } },
  ],
  ['/healthz', { GET: { name: 'healthz', handle: () => jsonReply({ status: 'ok' }) } }],
  ['/readyz', { GET: { name: 'readyz', handle: readiness } }],
]);
