import middie from '@fastify/middie';
import Fastify from 'fastify';
import { port, signetAt } from './signet.js';

const signet = await signetAt('/auth');
const app = Fastify();
await app.register(middie);
app.use('/auth', signet.router);
app.use('/private', signet.requireLogin('sp'));
app.get('/private', async (request) => signet.identityOf(request));
app.post('/echo', async ({ body }) => body);
app.post('/leave', async (request, reply) => reply.redirect((await signet.logout('sp', request)).redirectTo, 303));
await app.listen({ host: '127.0.0.1', port });
console.log('Listening');
