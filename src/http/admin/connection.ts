import type { AnyEndpoint } from '../../config/model.js';
import { connectionOf, formFields } from '../../saml/federation-metadata/connection.js';
import { publishedMetadata } from '../../saml/federation-metadata/document.js';
import { SignetError } from '../../util/errors.js';
import { withQuery } from '../../util/urls.js';
import { type Html, html } from '../pages/html.js';
import { definitionList } from '../pages/layout.js';
import { type Reply, textReply, withHeaders } from '../reply.js';

/**
 * Returns the endpoint's certificates as PEM, by download file name. The value is null if there is no such certificate.
 */
function certificatesOf(endpoint: AnyEndpoint): Map<string, string | null> {
  const { certificate, encryptionCertificate } = connectionOf(endpoint);
  return new Map(
    Object.entries({ 'certificate.pem': certificate, 'encryption-certificate.pem': encryptionCertificate }),
  );
}

/** Shows the entity ID, URLs and certificates that a peer needs, as the `signet connection` command prints them. */
export function connectionSection(endpoint: AnyEndpoint): Html {
  const rows = formFields(connectionOf(endpoint)).map(
    ([label, value]) =>
      [
        label,
        html`<div class="copy"><pre tabindex="0">${value}</pre><button type="button" aria-label="Copy ${label}">Copy</button></div>`,
      ] as const,
  );
  const files = ['metadata.xml', ...[...certificatesOf(endpoint)].flatMap(([file, pem]) => (pem ? file : []))];
  const links = files.map(
    (file) => html`<a href="${withQuery('download', { id: endpoint.id, file })}" download>${file}</a> `,
  );
  return html`<h2>What to give the other side</h2>${definitionList([...rows, ['Download', links]])}`;
}

export async function downloadReply(endpoint: AnyEndpoint, file: string): Promise<Reply> {
  const body = file === 'metadata.xml' ? (await publishedMetadata(endpoint)).xml : certificatesOf(endpoint).get(file);
  if (!body) throw new SignetError('NOT_FOUND');
  const type = file === 'metadata.xml' ? 'application/samlmetadata+xml' : 'application/x-pem-file';
  // `endpoint.key` is the name that the configuration gives the endpoint. It is reduced to characters that are safe in
  // a header and in a file name.
  const name = `${endpoint.key.replace(/[^\w.-]/g, '_')}-${file}`;
  return withHeaders(textReply(type, body), { 'Content-Disposition': `attachment; filename="${name}"` });
}
