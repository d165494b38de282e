import type { Problem } from '../../util/errors.js';
import type { Decryption, RsaPadding, SignatureScheme } from '../keystore/private-key.js';

/**
 * A command that Signet sends to the helper, the child process that loads the PKCS#11 library. 'agree' performs ECDH
 * with the sender's public `point`.
 */
export type Command =
  | { readonly kind: 'open'; readonly library: string; readonly tokenLabel: string; readonly pin: string }
  | { readonly kind: 'list' }
  | { readonly kind: 'lastRefusal' }
  | { readonly kind: 'sign'; readonly key: KeyName; readonly data: Buffer; readonly scheme: SignatureScheme }
  | { readonly kind: 'decrypt'; readonly key: KeyName; readonly data: Buffer; readonly padding: RsaPadding }
  | { readonly kind: 'agree'; readonly key: KeyName; readonly point: Buffer };

/** Identifies a key or certificate on the token by its CKA_LABEL and CKA_ID. */
export interface KeyName {
  readonly label: string;
  /** CKA_ID, in hexadecimal. */
  readonly id: string;
}

export interface TokenContents {
  /** `publicValue` is the RSA modulus or the EC point, if the token exposes it. */
  readonly keys: readonly (KeyName & { readonly publicValue?: Buffer })[];
  readonly certificates: readonly (KeyName & { readonly der: Buffer })[];
}

/** The result of each kind of command. */
export interface Results {
  open: true;
  list: TokenContents;
  /** The token's error for the most recent decryption that failed. */
  lastRefusal: string;
  sign: Buffer;
  decrypt: Decryption;
  /** The ECDH shared secret, or 'invalid' if the token did not provide one. */
  agree: Buffer | 'invalid';
}

/** The reply repeats the command's number, because replies can arrive in any order. */
export interface NumberedCommand {
  readonly number: number;
  readonly command: Command;
}

export type Reply = { readonly number: number } & (
  { readonly result: Results[Command['kind']] } | { readonly problem: Problem }
);
