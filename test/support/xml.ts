import { constants, createCipheriv, publicEncrypt, randomBytes, sign, verify } from 'node:crypto';
import { deflateRawSync } from 'node:zlib';
import { SignedXml } from 'xml-crypto';
import type { KeyPair } from '../../src/security/keystore/keystore.js';
import { keyPem } from './keys.js';

// These helpers build, sign and encrypt messages without Signet's own code, as another SAML product would.

export const NS = {
  saml: 'urn:oasis:names:tc:SAML:2.0:assertion',
  samlp: 'urn:oasis:names:tc:SAML:2.0:protocol',
  md: 'urn:oasis:names:tc:SAML:2.0:metadata',
  ds: 'http://www.w3.org/2000/09/xmldsig#',
  more: 'http://www.w3.org/2001/04/xmldsig-more#',
  xenc: 'http://www.w3.org/2001/04/xmlenc#',
  xenc11: 'http://www.w3.org/2009/xmlenc11#',
  exclusive: 'http://www.w3.org/2001/10/xml-exc-c14n#',
  soap: 'http://schemas.xmlsoap.org/soap/envelope/',
};
export const ENVELOPED = `${NS.ds}enveloped-signature`;
export const SIGNATURE = /<ds:Signature[ >][^]*?<\/ds:Signature>/;

export const newId = () => `_${randomBytes(16).toString('hex')}`;
/** Returns the xs:dateTime that is this many seconds from now. */
export const instant = (secondsFromNow = 0) => new Date(Date.now() + secondsFromNow * 1000).toISOString();
export const escape = (text: string) => text.replace(/[&<>"\r\n\t]/g, (character) => `&#${character.charCodeAt(0)};`);
export const base64 = (text: string | Buffer) => Buffer.from(text).toString('base64');

/** Serialises XML attributes as ` name="value"`, skipping null and undefined values. */
export const attributes = (values: Record<string, unknown>) =>
  Object.entries(values)
    .map(([name, value]) => (value === undefined || value === null ? '' : ` ${name}="${escape(String(value))}"`))
    .join('');

export const x509Data = (...certificates: KeyPair['certificate'][]) =>
  `<ds:X509Data>${certificates.map(({ summary }) => `<ds:X509Certificate>${summary.base64}</ds:X509Certificate>`).join('')}</ds:X509Data>`;

/** Signs the first element of that name with xml-crypto's SignedXml. */
export function signXml(xml: string, name: string, pair: KeyPair, options: Record<string, unknown> = {}) {
  const { certificates = pair.chain, location, reference, alsoSign, ...more } = options;
  const signer = new SignedXml({
    // For RSA-PSS, xml-crypto accepts the key only as PEM.
    privateKey: /MGF1|pss/.test(String(more.signatureAlgorithm)) ? keyPem(pair) : pair.privateKey,
    signatureAlgorithm: `${NS.more}rsa-sha256`,
    canonicalizationAlgorithm: NS.exclusive,
    getKeyInfoContent: () => (certificates.length > 0 ? x509Data(...certificates) : null),
    ...more,
  });
  const pathTo = (localName: string) => `(//*[local-name()='${localName}'])[1]`;
  for (const signed of [name, alsoSign].filter(Boolean)) {
    signer.addReference({
      xpath: pathTo(signed),
      transforms: [ENVELOPED, NS.exclusive],
      digestAlgorithm: `${NS.xenc}sha256`,
      ...reference,
    });
  }
  const afterIssuer = { reference: `${pathTo(name)}/*[local-name()='Issuer']`, action: 'after' };
  signer.computeSignature(xml, {
    prefix: 'ds',
    location: location ? { reference: pathTo(name), action: location } : afterIssuer,
  });
  return signer.getSignedXml();
}

/** True when the XML has exactly `count` signatures, and xml-crypto's SignedXml verifies all of them. */
export function verifiesWithXmlCrypto(xml: string, { certificate }: KeyPair, count = 1) {
  const signatures = xml.match(new RegExp(SIGNATURE, 'g')) ?? [];
  const isValid = (signature: string) => {
    const verifier = new SignedXml({ publicCert: certificate.pem });
    verifier.loadSignature(signature);
    return verifier.checkSignature(xml);
  };
  return signatures.length === count && signatures.every(isValid);
}

/** Encodes a message as an HTTP-Redirect query string, which is signed if `signer` is given. */
export function redirectQuery(
  name: string,
  xml: string,
  {
    signer = undefined as KeyPair | undefined,
    relayState = undefined as string | undefined,
    encode = encodeURIComponent,
    hash = 'sha256',
  } = {},
) {
  let query = `${name}=${encode(base64(deflateRawSync(xml)))}`;
  if (relayState !== undefined) query += `&RelayState=${encode(relayState)}`;
  if (!signer) return query;
  query += `&SigAlg=${encode(hash === 'sha1' ? `${NS.ds}rsa-sha1` : `${NS.more}${signer.certificate.summary.key.type === 'ec' ? 'ecdsa' : 'rsa'}-${hash}`)}`;
  return `${query}&Signature=${encode(base64(sign(hash, Buffer.from(query), signer.privateKey)))}`;
}

/** True when the SHA-256 signature of an HTTP-Redirect URL verifies with this certificate. */
export function redirectVerifies(url: string, { certificate }: KeyPair) {
  const [signed, signature] = url.slice(url.search(/SAML(Request|Response)=/)).split('&Signature=');
  return verify(
    'sha256',
    Buffer.from(signed),
    certificate.publicKey,
    Buffer.from(decodeURIComponent(signature ?? ''), 'base64'),
  );
}

const cipherValue = (bytes: Buffer) =>
  `<xenc:CipherData><xenc:CipherValue>${base64(bytes)}</xenc:CipherValue></xenc:CipherData>`;

/**
 * Builds an encrypted element, such as an EncryptedAssertion. `placement` of the EncryptedKey is inline, peer or
 * retrieval. `wrap` and `method` override the key transport, `filler` is the CBC padding byte, and `spoil` can corrupt
 * the ciphertext.
 */
export function encryptXml(wrapper: string, plaintext: string, to: KeyPair, options: Record<string, unknown> = {}) {
  const {
    cipher = 'aes256-gcm',
    placement = 'inline',
    rsa15 = false,
    filler,
    tagBytes = 16,
    spoil = (bytes) => bytes,
  } = options;
  const isDes = cipher === 'tripledes-cbc';
  const isGcm = cipher.endsWith('gcm');
  const key = randomBytes(isDes ? 24 : cipher.slice(3, 6) / 8);
  const iv = randomBytes(isGcm ? 12 : isDes ? 8 : 16);
  const engine = createCipheriv(isDes ? 'des-ede3-cbc' : cipher.replace('aes', 'aes-'), key, iv).setAutoPadding(false);
  const body = Buffer.from(plaintext);
  const length = iv.length - (body.length % iv.length);
  const padded = isGcm ? body : Buffer.concat([body, Buffer.alloc(length - 1, filler ?? length), Buffer.of(length)]);
  const ciphertext = Buffer.concat([
    iv,
    engine.update(padded),
    engine.final(),
    isGcm ? engine.getAuthTag().subarray(0, tagBytes) : Buffer.alloc(0),
  ]);

  const padding = rsa15 ? constants.RSA_PKCS1_PADDING : constants.RSA_PKCS1_OAEP_PADDING;
  const wrapped = options.wrap?.(key) ?? publicEncrypt({ key: to.certificate.publicKey, padding }, key);
  const method =
    options.method ?? `<xenc:EncryptionMethod Algorithm="${NS.xenc}${rsa15 ? 'rsa-1_5' : 'rsa-oaep-mgf1p'}"/>`;
  const id = newId();
  const encryptedKey = `<xenc:EncryptedKey Id="${id}">${method}${cipherValue(wrapped)}</xenc:EncryptedKey>`;
  const info = { inline: encryptedKey, retrieval: `<ds:RetrievalMethod Type="${NS.xenc}EncryptedKey" URI="#${id}"/>` }[
    placement
  ];
  const data = `<xenc:EncryptedData Type="${NS.xenc}Element"><xenc:EncryptionMethod Algorithm="${isGcm ? NS.xenc11 : NS.xenc}${cipher}"/>${info ? `<ds:KeyInfo>${info}</ds:KeyInfo>` : ''}${cipherValue(spoil(ciphertext))}</xenc:EncryptedData>`;
  return `<saml:${wrapper} xmlns:saml="${NS.saml}" xmlns:xenc="${NS.xenc}" xmlns:ds="${NS.ds}">${data}${placement === 'inline' ? '' : encryptedKey}</saml:${wrapper}>`;
}

export const soap = (xml: string) => `<s:Envelope xmlns:s="${NS.soap}"><s:Body>${xml}</s:Body></s:Envelope>`;

/** Returns the last segment of each StatusCode URI, outermost first. */
export const statusOf = (xml: string) => [...xml.matchAll(/StatusCode Value="[^"]*:(\w+)"/g)].map((match) => match[1]);

/** Returns the text of the first element with this local name. */
export const textIn = (xml: string, name: string) => new RegExp(`<(?:\\w+:)?${name}(?: [^>]*)?>([^<]*)`).exec(xml)?.[1];
/** Returns the value of the first XML attribute with this name. */
export const attributeIn = (xml: string, name: string) => new RegExp(` ${name}="([^"]*)"`).exec(xml)?.[1];
