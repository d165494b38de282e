import { SignetError } from '../../util/errors.js';
import { type Content, element } from '../../xml/build.js';
import {
  children,
  type Element,
  integerAttribute,
  optionalChild,
  requiredAttribute,
  trimmedText,
  trimXml,
} from '../../xml/dom.js';

/** Restricts which IdPs may answer a request, and how many times the request may be proxied (SAML core 3.4.1.2). */
export interface Scoping {
  readonly proxyCount?: number;
  /** The entity IDs in the IDPList. */
  readonly idpList?: readonly string[];
  /** The GetComplete URI, from which the complete IDPList can be fetched. */
  readonly getComplete?: string;
  readonly requesterIds?: readonly string[];
}

export function readScoping(request: Element): Scoping {
  const scoping = optionalChild(request, 'samlp:Scoping');
  if (!scoping) return {};
  const list = optionalChild(scoping, 'samlp:IDPList');
  const entries = list ? children(list, 'samlp:IDPEntry') : [];
  const getCompleteElement = list && optionalChild(list, 'samlp:GetComplete');
  return {
    proxyCount: integerAttribute(scoping, 'ProxyCount'),
    idpList: entries.length > 0 ? entries.map((entry) => trimXml(requiredAttribute(entry, 'ProviderID'))) : undefined,
    getComplete: getCompleteElement && trimmedText(getCompleteElement),
    requesterIds: children(scoping, 'samlp:RequesterID').map(trimmedText),
  };
}

/** Some IdPs refuse any Scoping, so the element is omitted unless it restricts something. */
export function scopingElement({ proxyCount, idpList, getComplete, requesterIds = [] }: Scoping): Content {
  if (proxyCount === undefined && !idpList) return undefined;
  const entries = idpList?.map((entityId) => element('samlp:IDPEntry', { ProviderID: entityId }));
  return element(
    'samlp:Scoping',
    { ProxyCount: proxyCount?.toString() },
    entries && element('samlp:IDPList', {}, entries, getComplete && element('samlp:GetComplete', {}, getComplete)),
    requesterIds.map((entityId) => element('samlp:RequesterID', {}, entityId)),
  );
}

/**
 * True if there is no IDPList, or if it names at least one of `idps`, the entity IDs of the IdPs involved in a login.
 */
export function satisfiesIdpList({ idpList }: Scoping, idps: readonly string[]): boolean {
  const listed = idpList && new Set(idpList);
  return !listed || idps.some((entityId) => listed.has(entityId));
}

export function idpNotListedError({ idpList = [] }: Scoping, received: string): SignetError {
  const detail = 'The login cannot go through any IdP that the request’s IDPList names.';
  return new SignetError('IDP_NOT_LISTED', detail, { expected: idpList.join(' or '), received });
}
