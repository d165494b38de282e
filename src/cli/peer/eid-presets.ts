import type { AnyEndpoint } from '../../config/model.js';
import type { Preset } from './preset.js';

type Overrides = Record<string, unknown>;

/**
 * Asks for at least this level of a scheme whose classes begin with `prefix`. An endpoint that already asks for one of
 * the scheme's levels keeps its own request, so that the preset cannot lower it.
 */
const minimumLevel = ({ settings }: AnyEndpoint, prefix: string, level: string): Overrides =>
  settings.requestedAuthnContext?.classes.some((name) => name.startsWith(prefix))
    ? {}
    : { requestedAuthnContext: { classes: [prefix + level], comparison: 'minimum' } };

/** Returns the overrides that SPID and CIE share. The endpoint's own `authnRequest` may have chosen an attribute set. */
const italianOverrides = (sp: AnyEndpoint): Overrides => ({
  signRequestMessages: true,
  wantAssertionsSigned: true,
  allowUnsolicitedResponses: false,
  sendScoping: false,
  sendNameIdPolicy: true,
  nameIdFormat: 'transient',
  ...minimumLevel(sp, 'https://www.spid.gov.it/SpidL', '2'),
  authnRequest: {
    forceAuthn: true,
    allowCreate: null,
    issuerFormat: 'entity',
    issuerNameQualifier: sp.entityId,
    attributeConsumingServiceIndex: sp.settings.authnRequest?.attributeConsumingServiceIndex ?? 0,
  },
});

const italianAdvice = (scheme: string): string =>
  `On the SP, set userIdAttribute to fiscalNumber, because the NameID changes at each login. ${scheme} also needs its own certificate, and publish with an organization, a contact and an attribute set: see docs/national-eid.md.`;

const NATURAL_PERSON = 'http://eidas.europa.eu/attributes/naturalperson/';
/** The minimum data set for a natural person. Each key is the attribute's name at this SP. */
const EIDAS_ATTRIBUTES = {
  personIdentifier: 'PersonIdentifier',
  sn: 'CurrentFamilyName',
  givenName: 'CurrentGivenName',
  dateOfBirth: 'DateOfBirth',
};
const EIDAS_PREFIX = "xmlns:eidas='http://eidas.europa.eu/saml-extensions'";
const EIDAS_EXTENSIONS = [
  `<eidas:SPType ${EIDAS_PREFIX}>public</eidas:SPType><eidas:RequestedAttributes ${EIDAS_PREFIX}>`,
  ...Object.values(EIDAS_ATTRIBUTES).map(
    (name) =>
      `<eidas:RequestedAttribute Name='${NATURAL_PERSON}${name}' NameFormat='urn:oasis:names:tc:SAML:2.0:attrname-format:uri' isRequired='true'/>`,
  ),
  '</eidas:RequestedAttributes>',
].join('');

export const EID_PRESETS = {
  spid: {
    role: 'idp',
    name: 'SPID',
    hasSeveralProviders: true,
    source: 'https://github.com/italia/spid-regole-tecniche',
    attributes: [],
    trimValues: true,
    overrides: { strictResponses: true },
    overridesFor: italianOverrides,
    advice: italianAdvice('SPID'),
  },
  cie: {
    role: 'idp',
    name: 'CIE',
    source: 'https://github.com/italia/cie-manuale-tecnico-docs',
    attributes: [],
    trimValues: true,
    // CIE's manual says that its Issuer has no Format, which strictResponses would refuse.
    overrides: { strictResponses: false },
    overridesFor: italianOverrides,
    advice: italianAdvice('CIE'),
  },
  eidas: {
    role: 'idp',
    name: 'eIDAS',
    source: 'https://joinup.ec.europa.eu/sites/default/files/eidas_message_format_v1.0.pdf',
    attributes: Object.entries(EIDAS_ATTRIBUTES).map(([name, from]) => ({ name, from: NATURAL_PERSON + from })),
    trimValues: true,
    // A node signs the Response and encrypts the assertion, which need not have a signature of its own.
    overrides: {
      signRequestMessages: true,
      wantResponsesSigned: true,
      wantAssertionsSigned: false,
      enforceAssertionEncryption: true,
      allowUnsolicitedResponses: false,
      requestBinding: 'POST',
      sendScoping: false,
      nameIdFormat: 'persistent',
    },
    overridesFor: (sp) => ({
      ...(sp.credentials.signing?.certificate.summary.key.type === 'rsa' && { signatureAlgorithm: 'RSA_PSS_SHA256' }),
      ...minimumLevel(sp, 'http://eidas.europa.eu/LoA/', 'substantial'),
      authnRequest: {
        forceAuthn: true,
        issuerFormat: 'entity',
        sendAssertionConsumerServiceUrl: false,
        extensions: EIDAS_EXTENSIONS,
      },
    }),
    advice:
      'The request says that this is a public-sector SP, and asks for a natural person’s minimum data set: edit authnRequest.extensions otherwise. Compare the settings with your national node’s own rules: see docs/national-eid.md.',
  },
} satisfies Record<string, Preset>;
