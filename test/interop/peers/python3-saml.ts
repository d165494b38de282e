import { peerFolder } from './daemon.js';
import { type LibrarySp, unservedUrl } from './federation.js';
import { pythonDriver } from './python.js';

export async function startPython3Saml(
  idpMetadata: string,
  { encrypted = false, defaults = false } = {},
): Promise<LibrarySp & { logoutUrl(): Promise<string> }> {
  const acsUrl = `${await unservedUrl()}/acs`;
  const folder = peerFolder('python3-saml', { 'signet.xml': idpMetadata });
  const call = pythonDriver('python3_saml_sp.py', folder, { acs_url: acsUrl, encrypted, defaults });
  const { id, url, metadata } = await call('begin');
  return {
    metadata,
    acsUrl,
    loginUrl: url,
    logoutUrl: async () => (await call('logout')).url,
    accept: ({ SAMLResponse }) => call('accept', { response: SAMLResponse, request_id: id }),
  };
}
