import { NS } from './xml.js';

/** Extension XML that is not in canonical form, or that uses prefixes which the document around it also uses. */
export const AWKWARD_EXTENSIONS = [
  `<a:One z='1' xmlns:unused="urn:unused" a:b="&quot;&#9;" b='é' xmlns:a="urn:a" xml:lang="it"/>\r\n <!-- note --> `,
  `<Two xmlns="urn:b"><![CDATA[<&>]]>&#13;\u2028😀<Plain xmlns=""><Inner/></Plain><md:Other xmlns:md="urn:c"/></Two>`,
  `<a:Three xmlns:a="urn:a"><md:Company xmlns:md="${NS.md}">x</md:Company><samlp:RequesterID xmlns:samlp="${NS.samlp}">urn:x</samlp:RequesterID></a:Three>`,
  `<remd:Four xmlns:remd="http://refeds.org/metadata"/><samlp:Five xmlns:samlp="urn:d"><samlp:Inner/></samlp:Five>`,
  `<saml:Attribute xmlns:saml="${NS.saml}" xmlns:xs="http://www.w3.org/2001/XMLSchema" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" Name="n"><saml:AttributeValue xsi:type="xs:string">v</saml:AttributeValue></saml:Attribute>`,
];

/** Returns SP settings that put this XML in each place that takes extensions. */
export const withExtensions = (extensions: string) => ({
  requestBinding: 'POST',
  authnRequest: { extensions, providerName: 'A & B', attributeConsumingServiceIndex: 1, issuerFormat: 'entity' },
  publish: {
    extensions,
    contacts: ['technical', 'security'].map((type) => ({
      type,
      email: 'a@example.org',
      company: 'C',
      name: 'N',
      extensions,
    })),
    requestedAttributes: ['mail'],
    attributeSets: [{ name: { '': 'urn:uuid:1' }, attributes: ['name'] }],
  },
});
