import { readFileSync } from 'node:fs';
import { createSignet } from 'signet-saml';

export const port = Number(process.argv[2]);

/** Returns a Signet with the SP `sp`, below the path `mount`. */
export const signetAt = (mount = '') =>
  createSignet({
    config: [
      { type: 'Server', publicUrl: `http://127.0.0.1:${port}${mount}` },
      ...JSON.parse(readFileSync(new URL('sp.json', import.meta.url), 'utf8')),
    ],
  });
