import type { Agent } from '../../support/agent.js';
import type { Folder } from '../../support/files.js';
import { freePort } from '../../support/net.js';
import { answers, startDaemon } from './daemon.js';
import { startTap } from './tap.js';

const MODULES = ['mpm_event', 'authn_core', 'authz_core', 'authz_user', 'include'];

export const loadModule = (name: string, file: string) => `LoadModule ${name} /usr/lib/apache2/modules/${file}.so`;

/**
 * Starts Apache behind a proxy that records SOAP calls. `directives` must protect `/app`, which lists the variables
 * that an application would receive.
 */
export async function startApache(folder: Folder, directives: (url: string) => string | Promise<string>) {
  const port = await freePort();
  const { url, soapCalls, stop: stopTap } = await startTap(port);
  folder.write('www/app', '<!--#printenv -->');
  folder.write('www/goodbye', 'Goodbye');
  const config = folder.write(
    'httpd.conf',
    `ServerRoot "${folder.root}"
    DefaultRuntimeDir .
    PidFile httpd.pid
    ErrorLog peer.log
    Listen 127.0.0.1:${port}
    ServerName ${url}
    UseCanonicalName On
    ${MODULES.map((name) => loadModule(`${name}_module`, `mod_${name}`)).join('\n')}
    StartServers 1
    MinSpareThreads 1
    DocumentRoot www
    <Location /app>
      Options +IncludesNOEXEC
      AcceptPathInfo On
      SetOutputFilter INCLUDES
    </Location>
    ${await directives(url)}
    `,
  );
  const daemon = await startDaemon(folder, ['apache2', '-f', config, '-DFOREGROUND'], answers(`${url}/goodbye`));

  /** Reads the session from `/app`. mod_shib and mellon both join an attribute's values with semicolons. */
  async function session(agent: Agent, nameIdVariable: string, prefix = '') {
    const { status, body, location } = await agent.get(`${url}/app`);
    if (location) return undefined;
    if (status !== 200) throw new Error(`The application gave ${status}:\n${body}`);
    const variable = (name: string) => new RegExp(`^${name}=(.*)$`, 'm').exec(body)?.[1];
    const attributes = ['mail', 'groups', 'salary'].map((name) => [name, variable(prefix + name)?.split(';')]);
    return {
      nameId: variable(nameIdVariable)!,
      attributes: Object.fromEntries(attributes.filter(([, values]) => values)),
    };
  }
  const stop = () => (stopTap(), daemon.stop());
  return { url, folder, stop, soapCalls, session, loginUrl: `${url}/app`, log: () => folder.read('peer.log') };
}
