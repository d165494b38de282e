import type { Problem } from '../errors.js';
import type { Decryption, RsaPadding, SignatureScheme } from '../pki/private-key.js';

/** What Signet asks of the process that holds a token open. */
export type Order =
  | { readonly kind: 'open'; readonly library: string; readonly tokenLabel: string; readonly pin: string }
  | { readonly kind: 'list' }
  | { readonly kind: 'lastRefusal' }
  | { readonly kind: 'sign'; readonly key: KeyName; readonly data: Buffer; readonly scheme: SignatureScheme }
  | { readonly kind: 'decrypt'; readonly key: KeyName; readonly data: Buffer; readonly padding: RsaPadding }
  | { readonly kind: 'agree'; readonly key: KeyName; readonly point: Buffer };

export interface KeyName {
  readonly label: string;
  /** CKA_ID, in hexadecimal. */
  readonly id: string;
}

export interface Contents {
  /** `publicValue`: the modulus or the point, where the token shows it. */
  readonly keys: readonly (KeyName & { readonly publicValue?: Buffer })[];
  readonly certificates: readonly (KeyName & { readonly der: Buffer })[];
}

export interface Results {
  open: true;
  list: Contents;
  lastRefusal: string;
  sign: Buffer;
  decrypt: Decryption;
  agree: Buffer | 'invalid';
}

export interface Numbered {
  readonly number: number;
  readonly order: Order;
}

export type Outcome = { readonly number: number } & (
  { readonly result: Results[Order['kind']] } | { readonly problem: Problem }
);
