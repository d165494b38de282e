import { generateKeyPairSync, sign } from 'node:crypto';
import { promisify } from 'node:util';
import express from 'express';
import { tuneProcess } from '../src/cli/tuning.js';

/**
 * This server is the upper bound for SSO throughput. It only runs Express, makes two asynchronous signatures and sends
 * a page of typical size, in a process tuned like Signet’s.
 */
const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
const signOnPool = promisify(sign);
const filler = 'x'.repeat(9000);
let count = 0;
// The pool’s threads must exist before their priority is set.
await signOnPool('sha256', Buffer.alloc(0), privateKey);

express()
  .disable('etag')
  .get('/', async (_, response) => {
    const inner = await signOnPool('sha256', Buffer.from(String(count++)), privateKey);
    const outer = await signOnPool('sha256', inner, privateKey);
    response.send(`<input name="SAMLResponse" value="${outer.toString('base64')}${filler}">`);
  })
  .listen(Number(process.argv[2]), '127.0.0.1', tuneProcess);
