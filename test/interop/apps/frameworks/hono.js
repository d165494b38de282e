import { serve } from '@hono/node-server';
import { getConnInfo } from '@hono/node-server/conninfo';
import { Hono } from 'hono';
import { port, signetAt } from './signet.js';

const signet = await signetAt();
const app = new Hono();
app.use(async (c, next) => (await signet.fetch(c.req.raw, { clientAddress: getConnInfo(c).remote.address })) ?? next());
app.get('/private', async (c) => {
  const identity = await signet.identity('sp', c.req.raw);
  return identity ? c.json(identity) : signet.loginResponse('sp', c.req.raw);
});
app.post('/echo', async (c) => c.json(await c.req.json()));
app.post('/leave', async (c) => c.redirect((await signet.logout('sp', c.req.raw)).redirectTo, 303));
serve({ fetch: app.fetch, hostname: '127.0.0.1', port }, () => console.log('Listening'));
