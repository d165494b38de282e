import type { z } from 'zod';
import type { Finding } from '../../config/reading/findings.js';
import type { KINDS } from '../../config/schema/kinds.js';

type SpSettings = Omit<z.input<typeof KINDS.SamlSPEndpoint>, 'type' | 'key' | 'peerSamlMetadataIds'>;
type MetadataSettings = z.input<typeof KINDS.SamlMetadata>;

/** A certificate as PEM, DER or bare base64. A string is always the certificate itself, and never a file's path. */
type CertificateContent = string | Uint8Array | { readonly text: string } | { readonly base64: string };

/**
 * A customer's IdP: the properties of a SamlMetadata that a customer may safely set. Any other property is refused.
 *
 * @example
 * const pasted: TenantIdp = { xml: await readFile('customer-idp.xml', 'utf8') };
 * const fetched: TenantIdp = { url: 'https://idp.example.org/metadata' };
 */
export interface TenantIdp extends Pick<
  MetadataSettings,
  | 'xml'
  | 'url'
  | 'entityId'
  | 'entityIds'
  | 'singleSignOnServiceUrl'
  | 'singleLogoutServiceUrl'
  | 'displayName'
  | 'ignoreValidUntil'
  | 'refreshSeconds'
  | 'scopes'
  | 'attributes'
  | 'trimValues'
  | 'requireAttributes'
  | 'overrides'
> {
  readonly certificateFiles?: readonly CertificateContent[];
  readonly encryptionCertificateFile?: CertificateContent;
  readonly signerCertificateFile?: CertificateContent;
}

/**
 * One customer of the application, as `load` returns it.
 *
 * @example
 * const tenant: Tenant = { id: 17, idp: { url: 'https://idp.example.org/metadata' }, sp: { defaultReturnTo: '/app/acme' } };
 */
export interface Tenant {
  /** The customer's ID, which is never given to another customer. Sessions belong to the key and this ID. */
  readonly id: string | number | bigint;
  /** Without an IdP nobody can log in, but the SP's metadata is served, so that the customer can set one up. */
  readonly idp?: TenantIdp;
  /** The SamlSPEndpoint settings that differ from `defaults`. They must come from the application, never the customer. */
  readonly sp?: SpSettings & {
    /** The tenant's own key in PEM, which signs and decrypts. */
    readonly privateKey?: string;
    readonly certificateFile?: CertificateContent;
  };
}

/**
 * How Signet finds an application's tenants.
 *
 * @example
 * const tenants: TenantOptions = {
 *   defaults: { signRequestMessages: false, signResponseMessages: false },
 *   load: (key) => db.tenant(key),
 * };
 */
export interface TenantOptions {
  /** The SamlSPEndpoint settings of every tenant. A `contextPath` here takes the place of "/sso". */
  readonly defaults?: SpSettings;
  /** Returns the tenant with this key, or nothing. Anyone can choose the key. */
  load(key: string): Tenant | null | undefined | Promise<Tenant | null | undefined>;
  /** Returns the key of the tenant that owns a URL, for tenants with hosts or URLs of their own. The URL has no query. */
  keyOf?(url: URL): string | null | undefined | Promise<string | null | undefined>;
  /** How long an answer of `load` or `keyOf` is used. The default is 30. */
  readonly cacheSeconds?: number;
  /** How many tenants are kept in memory. The default is 1,000. */
  readonly cacheSize?: number;
  /** Lets Signet fetch metadata from, and send SOAP messages to, private addresses that a customer names. */
  readonly allowPrivateAddresses?: boolean;
  /** Lets tenants share a decryption key, or a signing key together with an entity ID. */
  readonly allowSharedKeys?: boolean;
}

/**
 * What is wrong with a tenant. Each finding's `property` is a path in the tenant, such as "idp.xml".
 *
 * @example
 * const result: TenantCheck = await signet.tenants.check('acme', { id: 17, idp: { xml: '<EntityDescriptor/>' } });
 * for (const { message, fix } of result.problems) console.log(message, fix);
 */
export interface TenantCheck {
  /** True only if a login could succeed. */
  readonly ok: boolean;
  readonly problems: readonly Finding[];
  readonly warnings: readonly Finding[];
}
