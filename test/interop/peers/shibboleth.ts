import { MFA } from '../../support/factors.js';
import { loadModule, startApache } from './apache.js';
import { fetchMetadata, peerFolder, startDaemon } from './daemon.js';
import type { ServerSp } from './federation.js';
import { logger, POLICY, protocols, type ShibbolethOptions, spConfig } from './shibboleth-config.js';

export async function startShibboleth(idpMetadata: string, options: ShibbolethOptions = {}): Promise<ServerSp> {
  const folder = peerFolder('shibboleth', {
    'idp.xml': idpMetadata,
    'anchor.pem': options.pkixAnchor ?? '',
    // Lasso’s client writes a RelayState header that the schema does not allow.
    'policy.xml': options.sso?.ECP ? POLICY.replace('validate="true"', 'validate="false"') : POLICY,
    'protocols.xml': protocols(options),
  });
  folder.write('logger', logger(folder));
  const config = folder.write('shibboleth2.xml', spConfig(folder, options));
  await startDaemon(folder, ['shibd', '-F', '-f', '-c', config], () =>
    folder.read('peer.log').includes('listener service starting'),
  );
  const apache = await startApache(
    folder,
    () => `${loadModule('mod_shib', 'mod_shib')}
    ShibConfig "${config}"
    <Location /Shibboleth.sso>
      SetHandler shib
    </Location>
    <Location /app>
      AuthType shibboleth
      ShibRequestSetting requireSession true
      Require shib-session
    </Location>
    <Location /app/mfa>
      ShibRequestSetting authnContextClassRef ${MFA}
      Require authnContextClassRef ${MFA}
    </Location>`,
  );
  return {
    ...apache,
    metadata: await fetchMetadata(`${apache.url}/Shibboleth.sso/Metadata`, apache.log),
    logoutUrl: `${apache.url}/Shibboleth.sso/Logout?return=${apache.url}/goodbye`,
    session: (agent) => apache.session(agent, 'nameId'),
  };
}
