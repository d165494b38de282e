/**
 * The namespaces that Signet uses, under the prefixes that it writes. Incoming XML is matched by namespace, never by
 * prefix.
 */
export const NAMESPACES = {
  saml: 'urn:oasis:names:tc:SAML:2.0:assertion',
  samlp: 'urn:oasis:names:tc:SAML:2.0:protocol',
  md: 'urn:oasis:names:tc:SAML:2.0:metadata',
  mdui: 'urn:oasis:names:tc:SAML:metadata:ui',
  alg: 'urn:oasis:names:tc:SAML:metadata:algsupport',
  shibmd: 'urn:mace:shibboleth:metadata:1.0',
  ds: 'http://www.w3.org/2000/09/xmldsig#',
  ds11: 'http://www.w3.org/2009/xmldsig11#',
  ec: 'http://www.w3.org/2001/10/xml-exc-c14n#',
  xenc: 'http://www.w3.org/2001/04/xmlenc#',
  xenc11: 'http://www.w3.org/2009/xmlenc11#',
  xs: 'http://www.w3.org/2001/XMLSchema',
  xsi: 'http://www.w3.org/2001/XMLSchema-instance',
  soap: 'http://schemas.xmlsoap.org/soap/envelope/',
  mdattr: 'urn:oasis:names:tc:SAML:metadata:attribute',
  idpdisc: 'urn:oasis:names:tc:SAML:profiles:SSO:idp-discovery-protocol',
  remd: 'http://refeds.org/metadata',
  aslo: 'urn:oasis:names:tc:SAML:2.0:protocol:ext:async-slo',
  paos: 'urn:liberty:paos:2003-08',
  ecp: 'urn:oasis:names:tc:SAML:2.0:profiles:SSO:ecp',
  cb: 'urn:oasis:names:tc:SAML:protocol:ext:channel-binding',
  samlec: 'urn:ietf:params:xml:ns:samlec',
  xml: 'http://www.w3.org/XML/1998/namespace',
} as const;

/** The namespace of `xmlns` declarations. No element can be in it. */
export const XMLNS = 'http://www.w3.org/2000/xmlns/';

export type Prefix = keyof typeof NAMESPACES;

/** An element name under one of the prefixes above. */
export type QName = `${Prefix}:${string}`;

export interface ExpandedName {
  readonly prefix: Prefix;
  readonly namespace: string;
  readonly localName: string;
}

// The cache stays small, because all names are literals in the source.
const expanded = new Map<QName, ExpandedName>();

export function expand(name: QName): ExpandedName {
  let result = expanded.get(name);
  if (!result) {
    const [prefix, localName] = name.split(':') as [Prefix, string];
    expanded.set(name, (result = { prefix, namespace: NAMESPACES[prefix], localName }));
  }
  return result;
}
