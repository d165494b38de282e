import { ALICE_ATTRIBUTES } from '../../support/site.js';
import { peerFolder } from './daemon.js';
import { type LibraryIdp, type LibrarySp, unservedUrl } from './federation.js';
import { pythonDriver } from './python.js';

export async function startPysaml2Sp(idpMetadata: string) {
  const acsUrl = `${await unservedUrl()}/acs`;
  const call = pythonDriver('pysaml2_sp.py', peerFolder('pysaml2', { 'signet.xml': idpMetadata }), { acs_url: acsUrl });
  const { id, url, metadata } = await call('begin');
  const peer: LibrarySp = {
    metadata,
    acsUrl,
    loginUrl: url,
    accept: ({ SAMLResponse }) => call('accept', { response: SAMLResponse, request_id: id }),
  };
  return { ...peer, query: (nameId: string) => call('query', { name_id: nameId }) };
}

export async function startPysaml2Idp(spMetadata: string, { encrypted = false } = {}): Promise<LibraryIdp> {
  const folder = peerFolder('pysaml2', { 'signet.xml': spMetadata });
  const call = pythonDriver('pysaml2_idp.py', folder, { sso_url: `${await unservedUrl()}/sso` });
  return {
    metadata: await call('metadata'),
    respond: (page) =>
      call('respond', { request: page.message!.fields!.SAMLRequest, attributes: ALICE_ATTRIBUTES, encrypted }),
  };
}
