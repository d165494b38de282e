import { createRequire } from 'node:module';
import type * as Schema from '@peculiar/asn1-schema';
import type * as X509 from '@peculiar/asn1-x509';

// These packages are loaded on first use. They take a fifth of the time to import Signet, and a deployment without path
// validation or revocation checks reads its certificates with node:crypto alone.
let structures: typeof X509 | undefined;
let schema: typeof Schema | undefined;

/** Returns the ASN.1 structures and object identifiers of RFC 5280. */
export const x509 = (): typeof X509 =>
  (structures ??= createRequire(import.meta.url)('@peculiar/asn1-x509') as typeof X509);

export const asnSchema = (): typeof Schema =>
  (schema ??= createRequire(import.meta.url)('@peculiar/asn1-schema') as typeof Schema);

/** Returns the parser and serializer for those structures. */
export const asnConvert = (): typeof Schema.AsnConvert => asnSchema().AsnConvert;
