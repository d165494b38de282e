import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { Folder } from '../../support/files.js';
import { freePort } from '../../support/net.js';
import { answers, fetchMetadata, startDaemon } from './daemon.js';

const HOME = fileURLToPath(new URL('polis/', import.meta.url));

/**
 * Ory Polis as an SP, with a certificate that it makes itself. It keeps no session, so a login ends on a page with the profile that the application was given.
 */
export async function startPolis(idpMetadata: string, { encrypted = false } = {}) {
  if (!existsSync(`${HOME}node_modules/@boxyhq/saml-jackson`))
    throw new Error('Ory Polis is not installed. Run: npm ci --ignore-scripts --prefix test/interop/peers/polis');
  const port = await freePort();
  const url = `http://127.0.0.1:${port}`;
  const folder = new Folder({ 'idp.xml': idpMetadata, 'settings.json': { port, encrypted } });
  const log = () => folder.read('peer.log');
  // The server inherits no environment, so no OTEL_* variable can switch on an exporter of metrics.
  await startDaemon(
    folder,
    [process.execPath, `${HOME}server.js`],
    answers(`${url}/goodbye`),
    {},
    { asCurrentUser: true },
  );
  return {
    metadata: await fetchMetadata(`${url}/metadata`, log),
    loginUrl: `${url}/app/login`,
    logoutUrl: (nameId: string) => `${url}/app/logout?${new URLSearchParams({ nameId })}`,
    acsUrl: `${url}/saml`,
    logoutCallbackUrl: `${url}/logout/callback`,
    log,
  };
}
