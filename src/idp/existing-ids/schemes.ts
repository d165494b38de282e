import { hash } from 'node:crypto';
import type { IdInput } from '../../federation/peers/template.js';

const sha1 = (...parts: (string | Buffer)[]): Buffer =>
  hash('sha1', Buffer.concat(parts.map((part) => Buffer.from(part))), 'buffer');

/** Encodes a SHA-1 digest as RFC 4648 base32. Its 160 bits fill 32 characters exactly, so there is no padding. */
const base32 = (digest: Buffer): string =>
  BigInt(`0x${digest.toString('hex')}`)
    .toString(32)
    .padStart(32, '0')
    .replace(/./g, (digit) => 'ABCDEFGHIJKLMNOPQRSTUVWXYZ234567'.charAt(parseInt(digit, 32)));

const shibboleth = ({ sp, user }: IdInput, salt: Buffer): Buffer => sha1(`${sp}!${user}!`, salt);

const withLength = (text: string): string => `${Buffer.byteLength(text)}:${text}`;

const simpleSamlPhp = ({ idp, sp, user }: IdInput, salt: Buffer): string =>
  sha1('uidhashbase', salt, withLength(idp), withLength(sp), withLength(user), salt).toString('hex');

/** SimpleSAMLphp's core:TargetedID names each party by its metadata set and its entity ID. */
const inSet = (set: string, entityId: string): string => `set${withLength(set)}set${withLength(entityId)}`;

/** How other products compute a pairwise identifier. These must never change, because SPs store the results. */
export const SCHEMES = {
  'shibboleth-base64': (input, salt) => shibboleth(input, salt).toString('base64'),
  'shibboleth-base32': (input, salt) => base32(shibboleth(input, salt)),
  simplesamlphp: simpleSamlPhp,
  'simplesamlphp-targeted': ({ idp, sp, user }, salt) =>
    simpleSamlPhp({ idp: inSet('saml20-idp-hosted', idp), sp: inSet('saml20-sp-remote', sp), user }, salt),
} satisfies Record<string, (input: IdInput, salt: Buffer) => string>;
