import { mustRun } from '../../support/command.js';
import { loadModule, startApache } from './apache.js';
import { fetchMetadata, peerFolder } from './daemon.js';
import type { ServerSp } from './federation.js';

const ENTITY_ID = 'mellon.test';

/**
 * mellon has two metadata generators: its endpoint, which lists SOAP logout, and a script, which lists only Redirect.
 */
export async function startMellon(
  idpMetadata: string,
  { generator = 'endpoint', directives = '' } = {},
): Promise<ServerSp> {
  const folder = peerFolder('mellon', { 'idp.xml': idpMetadata });

  async function identity(url: string) {
    if (generator === 'endpoint')
      return `MellonSPentityId ${ENTITY_ID}
        MellonSPPrivateKeyFile key.pem
        MellonSPCertFile certificate.pem`;
    await mustRun('/usr/sbin/mellon_create_metadata', [ENTITY_ID, `${url}/mellon`], { cwd: folder.root });
    return `MellonSPMetadataFile ${ENTITY_ID}.xml
      MellonSPPrivateKeyFile ${ENTITY_ID}.key
      MellonSPCertFile ${ENTITY_ID}.cert`;
  }

  const apache = await startApache(
    folder,
    async (url) => `${loadModule('auth_mellon_module', 'mod_auth_mellon')}
    MellonLockFile "${folder.path('mellon.lock')}"
    <Location />
      MellonEndpointPath /mellon
      MellonIdPMetadataFile idp.xml
      MellonMergeEnvVars On
      ${directives}
      ${await identity(url)}
    </Location>
    <Location /app>
      AuthType Mellon
      MellonEnable auth
      Require valid-user
    </Location>`,
  );
  return {
    ...apache,
    metadata: await fetchMetadata(`${apache.url}/mellon/metadata`, apache.log),
    logoutUrl: `${apache.url}/mellon/logout?ReturnTo=${apache.url}/goodbye`,
    session: (agent) => apache.session(agent, 'MELLON_NAME_ID', 'MELLON_'),
  };
}
