import { type Binding, BINDINGS } from '../../federation/metadata/model.js';
import { defaultFirst } from '../../federation/metadata/services.js';
import { SignetError } from '../../util/errors.js';
import { isLoopback, parseWebUrl } from '../../util/urls.js';
import { type Element, trimmedAttribute } from '../../xml/dom.js';
import { type OldEntity, ROLE_DESCRIPTORS, ROLE_NAMES } from './old-metadata.js';

interface ServiceRule {
  /** The XPath from the EntityDescriptor to the service's elements. */
  readonly path: string;
  readonly property: string;
  /** The bindings that Signet serves. The URL of the earliest one is published. */
  readonly bindings: readonly Binding[];
}

const LOGOUT_BINDINGS = ['Redirect', 'POST', 'SOAP'] as const;

/**
 * An SP's PAOS service is left out, because Signet names its first ACS URL in every AuthnRequest, and the IdP has
 * another URL on file for that binding.
 */
const SERVICES: Record<OldEntity['role'], readonly [ServiceRule, ...ServiceRule[]]> = {
  idp: [
    {
      path: 'md:IDPSSODescriptor/md:SingleSignOnService',
      property: 'singleSignOnServiceUrl',
      bindings: ['Redirect', 'POST', 'SOAP'],
    },
    {
      path: 'md:IDPSSODescriptor/md:SingleLogoutService',
      property: 'singleLogoutServiceUrl',
      bindings: LOGOUT_BINDINGS,
    },
    {
      path: 'md:IDPSSODescriptor/md:ArtifactResolutionService',
      property: 'artifactResolutionServiceUrl',
      bindings: ['SOAP'],
    },
    {
      path: 'md:AttributeAuthorityDescriptor/md:AttributeService',
      property: 'attributeServiceUrl',
      bindings: ['SOAP'],
    },
  ],
  sp: [
    {
      path: 'md:SPSSODescriptor/md:AssertionConsumerService',
      property: 'assertionConsumerServiceUrl',
      bindings: ['POST', 'Artifact'],
    },
    {
      path: 'md:SPSSODescriptor/md:SingleLogoutService',
      property: 'singleLogoutServiceUrl',
      bindings: LOGOUT_BINDINGS,
    },
  ],
};

/** Where well-known products serve their metadata. Each pattern matches the end of the sign-on or ACS URL. */
const METADATA_URLS: readonly (readonly [RegExp, string])[] = [
  [/\/profile\/SAML2\/(Redirect|POST)\/SSO$/, '/shibboleth'],
  [/\/Shibboleth\.sso\/SAML2\/POST$/, '/Shibboleth.sso/Metadata'],
  [/\/saml2\/idp\/SSOService\.php$/, '/saml2/idp/metadata.php'],
  [/\/saml\/idp\/singleSignOnService$/, '/saml/idp/metadata'],
  [/\/saml\/sp\/saml2-acs\.php\//, '/saml/sp/metadata.php/'],
  [/\/postResponse$/, '/metadata'],
  [/\/protocol\/saml$/, '/protocol/saml/descriptor'],
  [/\/adfs\/ls\/?$/, '/FederationMetadata/2007-06/FederationMetadata.xml'],
];

export interface OldServices {
  /** The origin of the sign-on or ACS URL. */
  readonly origin: string;
  /** The lists of URLs, by the endpoint's property. */
  readonly urls: Readonly<Record<string, readonly string[]>>;
  /** The flags that turn on the bindings at those URLs. */
  readonly flags: { readonly enableArtifact?: true; readonly enableEcp?: true };
  /** A sentence for each service that Signet does not serve as the old product did. */
  readonly unserved: readonly string[];
}

/** Returns a service's Location, and its ResponseLocation if it has one. */
const locationsOf = (node: Element): string[] =>
  ['Location', 'ResponseLocation'].flatMap((name) => trimmedAttribute(node, name) || []);

const hasBinding = (node: Element, binding: Binding): boolean =>
  trimmedAttribute(node, 'Binding') === BINDINGS[binding];

function servedElements({ select, metadata }: OldEntity, { path, bindings }: ServiceRule): Element[] {
  // An SP must sign to resolve an artifact.
  const usable = bindings.filter((binding) => binding !== 'Artifact' || metadata.signingCertificates.length > 0);
  const isOnLoopback = (node: Element): boolean => locationsOf(node).some((url) => isLoopback(new URL(url).hostname));
  // Metadata often keeps a developer's URL on loopback, which must not become the one that is published.
  const nodes = defaultFirst(select(path))
    .filter((node) => locationsOf(node).every((url) => parseWebUrl(url)))
    .sort((a, b) => Number(isOnLoopback(a)) - Number(isOnLoopback(b)));
  return usable.flatMap((binding) => nodes.filter((node) => hasBinding(node, binding) && locationsOf(node).length > 0));
}

/**
 * Returns the URLs from which peers may fetch the metadata: the old product's usual one, and the entity ID if that is a
 * URL on the same origin that ends like a metadata URL. Any other entity ID is more likely a page of the application.
 */
function metadataUrlsOf({ entityId }: OldEntity, mainUrl: string): string[] {
  const usual = METADATA_URLS.flatMap(([pattern, path]) =>
    pattern.test(mainUrl) ? mainUrl.replace(pattern, path) : [],
  );
  const url = parseWebUrl(entityId);
  const isMetadataUrl = url?.origin === new URL(mainUrl).origin && /metadata|\/shibboleth$/i.test(url.pathname);
  return [...new Set([...usual, ...(isMetadataUrl ? [entityId] : [])])];
}

/** Names the further hosts of an SP, whose applications cannot see a session that is kept on another host. */
function furtherHostsOf(acsUrls: readonly string[] = []): string[] {
  const [ownHost, ...others] = new Set(acsUrls.map((url) => new URL(url).hostname));
  return others.map(
    (host) =>
      `Sessions on ${host}. A login there ends on ${ownHost}. Give that host an endpoint of its own, with its publicUrl and this entity ID.`,
  );
}

function unservedServices(old: OldEntity, served: readonly Element[]): string[] {
  const otherRole = old.role === 'idp' ? 'sp' : 'idp';
  const otherDescriptor = `md:${ROLE_DESCRIPTORS[otherRole]}`;
  const services = old
    .select(`*[not(self::${otherDescriptor})]//*[@Location]`)
    .filter((node) => !served.includes(node));
  // Signet's artifacts name the service with index 0.
  const otherIndexes = served
    .filter(({ localName }) => localName === 'ArtifactResolutionService')
    .map((node) => trimmedAttribute(node, 'index'));
  return [
    ...services.map(
      (node) =>
        `${node.localName} for ${trimmedAttribute(node, 'Binding') ?? 'no binding'} at ${trimmedAttribute(node, 'Location')}`,
    ),
    ...(otherIndexes.length > 0 && !otherIndexes.includes('0')
      ? [
          `The ArtifactResolutionService’s index ${otherIndexes.join(' and ')}. Signet’s artifacts name index 0, so try an artifact login at each SP that uses one.`,
        ]
      : []),
    ...(old.select(otherDescriptor).length > 0
      ? [`The entity’s ${ROLE_NAMES[otherRole]} role. To replace that role instead, give --role ${otherRole}.`]
      : []),
    ...(old.select('md:RoleDescriptor').length > 0 ? ['The roles for other protocols, such as WS-Federation.'] : []),
  ];
}

/** Maps the services in the old metadata to an endpoint's settings. */
export function servicesOf(old: OldEntity): OldServices {
  const rules = SERVICES[old.role];
  const elementsByProperty = rules.map((rule) => [rule.property, servedElements(old, rule)] as const);
  const urls = Object.fromEntries(
    elementsByProperty.flatMap(([property, nodes]) =>
      nodes.length > 0 ? [[property, [...new Set(nodes.flatMap(locationsOf))]] as const] : [],
    ),
  );
  const [mainUrl] = urls[rules[0].property] ?? [];
  if (!mainUrl || old.metadata.ssoServices.length === 0)
    throw new SignetError(
      'METADATA_INVALID',
      old.role === 'idp'
        ? 'The old IdP has no SingleSignOnService for HTTP-Redirect or HTTP-POST, so it has no address to take over.'
        : 'The old SP has no AssertionConsumerService for HTTP-POST, so it has no address to take over.',
      { fix: 'Add that service to the metadata, or start with signet init.' },
    );
  const served = elementsByProperty.flatMap(([, nodes]) => nodes);
  const isServed = (name: string, binding: Binding): true | undefined =>
    served.some((node) => node.localName === name && hasBinding(node, binding)) || undefined;
  const metadataUrl = metadataUrlsOf(old, mainUrl);
  return {
    origin: new URL(mainUrl).origin,
    urls: { ...urls, ...(metadataUrl.length > 0 && { metadataUrl }) },
    flags: {
      enableArtifact: isServed('ArtifactResolutionService', 'SOAP') ?? isServed('AssertionConsumerService', 'Artifact'),
      enableEcp: isServed('SingleSignOnService', 'SOAP'),
    },
    unserved: [...furtherHostsOf(urls.assertionConsumerServiceUrl), ...unservedServices(old, served)],
  };
}
