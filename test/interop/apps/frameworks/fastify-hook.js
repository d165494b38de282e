import Fastify from 'fastify';
import { port, signetAt } from './signet.js';

const signet = await signetAt();
const app = Fastify();
app.addHook('onRequest', async (_, reply) => void reply.header('x-app', 'kept'));
app.addHook('onRequest', signet.router);
app.get('/private', { preHandler: signet.requireLogin('sp') }, async (request) => signet.identityOf(request));
app.get('/of/:key', { onRequest: signet.requireLogin(({ params }) => params.key) }, async ({ identity }) => identity);
app.post('/echo', async ({ body }) => body);
app.post('/leave', async (request, reply) => reply.redirect((await signet.logout('sp', request)).redirectTo, 303));
await app.listen({ host: '127.0.0.1', port });
console.log('Listening');
