import { messageOf, type Problem, problem, SignetError } from '../../util/errors.js';
import { download } from '../../util/http-client/download.js';
import type { LimitName } from '../../util/limits.js';
import { isLoopback, parseWebUrl } from '../../util/urls.js';
import type { MetadataDocument } from '../metadata/model.js';
import type { RemoteSource } from './remote-source.js';

/** The values for a conditional request, with which a server can answer that a copy is still current. */
export interface CacheValidators {
  readonly etag?: string;
  readonly lastModified?: string;
}

export interface FetchedDocument extends CacheValidators {
  readonly bytes: Buffer;
}

const MAX_REDIRECTS = 5;
const ACCEPT = 'application/samlmetadata+xml, application/xml;q=0.9, */*;q=0.1';

/** This value replaces a cacheDuration of zero, which would cause a fetch for every login. */
const MIN_CACHE_SECONDS = 60;

/** Returns how long a fetched document may be used before it is fetched again. `cacheSeconds` is its cacheDuration. */
export const secondsUntilStale = ({ cacheSeconds = Infinity }: MetadataDocument, source: RemoteSource): number =>
  Math.min(source.refreshSeconds, cacheSeconds || MIN_CACHE_SECONDS);

/** Thrown for HTTP 404, by which a metadata query (MDQ) service says that it has no such entity. */
export class DocumentNotFoundError extends SignetError {}

/** `key` is the name of the metadata source in the configuration. */
const failureMessage = ({ key }: RemoteSource, cause: string): string =>
  `The metadata of "${key}" could not be fetched: ${cause}.`;

/**
 * Converts any exception to a Problem, which is reported instead of thrown. A document that triggers a bug in Signet
 * therefore fails only the metadata source that it came from.
 */
export const problemOf = (thrown: unknown): Problem =>
  thrown instanceof SignetError
    ? thrown.problem
    : problem('METADATA_INVALID', `The metadata could not be read: ${messageOf(thrown)}`);

/**
 * Returns the URL that a redirect leads to. A redirect to plain http is refused if it comes from https, or if no
 * signature protects the document and the target is not a loopback address.
 */
export function redirectTarget(currentUrl: URL, location: string, { options }: RemoteSource): URL {
  const targetUrl = parseWebUrl(location, currentUrl.href);
  if (!targetUrl) throw new Error('it redirects to something that is not an http or https URL');
  const isUnsignedAndRemote = options.signers.length === 0 && !isLoopback(targetUrl.hostname);
  if (targetUrl.protocol === 'http:' && (currentUrl.protocol === 'https:' || isUnsignedAndRemote))
    throw new Error(`it redirects to ${targetUrl.origin}, a downgrade to plain http`);
  return targetUrl;
}

/**
 * Fetches the document, following redirects. Returns undefined if the server answers that the copy with these
 * validators is still current. `sizeLimit` and `timeLimit` are the names of the configured limits to apply.
 */
export async function fetchMetadata(
  source: RemoteSource,
  { etag, lastModified }: CacheValidators,
  { size: sizeLimit, seconds: timeLimit }: Readonly<Record<'size' | 'seconds', LimitName>>,
  stopSignal: AbortSignal,
): Promise<FetchedDocument | undefined> {
  const { limits } = source.options;
  const deadline = AbortSignal.timeout(limits[timeLimit] * 1000);
  // An ETag is preferred, because a date cannot distinguish two changes within one second.
  const condition = etag ? { 'if-none-match': etag } : lastModified && { 'if-modified-since': lastModified };
  const headers = { accept: ACCEPT, ...condition } as Record<string, string>;
  const options = {
    headers,
    signal: AbortSignal.any([stopSignal, deadline]),
    limits,
    sizeLimit,
    proxies: source.proxies,
  };
  try {
    let url = new URL(source.url);
    for (let hops = 0; hops <= MAX_REDIRECTS; hops++) {
      const { status, headers: responseHeaders, body } = await download(url, options);
      if (status === 200)
        return { bytes: body, etag: responseHeaders.etag, lastModified: responseHeaders['last-modified'] };
      if (status === 304 && condition) return undefined;
      if (status === 404)
        throw new DocumentNotFoundError('METADATA_FETCH_FAILED', failureMessage(source, 'it answered HTTP 404'));
      if (![301, 302, 303, 307, 308].includes(status) || !responseHeaders.location)
        throw new Error(`it answered HTTP ${status}`);
      url = redirectTarget(url, responseHeaders.location, source);
    }
    throw new Error(`it redirects more than ${MAX_REDIRECTS} times`);
  } catch (thrown) {
    if (thrown instanceof SignetError) throw thrown;
    const cause = deadline.aborted
      ? `it took longer than limits.${timeLimit} (${limits[timeLimit]})`
      : messageOf(thrown);
    throw new SignetError('METADATA_FETCH_FAILED', failureMessage(source, cause));
  }
}
