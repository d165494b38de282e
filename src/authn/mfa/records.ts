interface UsageTimes {
  readonly addedAt: number;
  readonly usedAt?: number;
}

export interface TotpFactor extends UsageTimes {
  /** The TOTP secret, in base32. */
  readonly secret: string;
  /** The 30-second step of the last accepted code. Codes from that step and earlier ones are refused. */
  readonly lastStep: number;
}

export interface Passkey extends UsageTimes {
  readonly id: string;
  /** The COSE public key, in base64url. */
  readonly publicKey: string;
  readonly counter: number;
  readonly transports: readonly string[];
  /**
   * True if the passkey verified its user at registration. One that gained a PIN later may have got it from a thief.
   */
  readonly verifiesUser: boolean;
  /** When the last challenge that it signed was issued. That challenge and earlier ones are refused. */
  readonly lastChallengeAt: number;
  /** A description of the browser in which it was registered. */
  readonly client: string;
}

/** The user that a record belongs to. An immutable ID is unique only within one user source. */
export interface FactorOwner {
  /** The key of the user source. */
  readonly source: string;
  /** The source’s `origin`, by which it is recognised under a new key. Records from release 0.1 lack it. */
  readonly origin?: string;
  /** The user's name in that source when the record was last written. */
  readonly id: string;
  readonly immutableId: string;
}

/** One person's second factors. This is a stored format, so the field names must not change. */
export interface FactorRecord {
  readonly owner: FactorOwner;
  /** The keys of other sources at which this person has entered the password and then used one of these factors. */
  readonly provenAt?: readonly string[];
  /** How the first factor was added. Records from release 0.1 do not say. */
  readonly enrolledBy?: 'selfService' | 'link';
  /** Incremented at each change to the factors. */
  readonly revision: number;
  readonly app?: TotpFactor;
  readonly passkeys: readonly Passkey[];
  /** The digests of the unused recovery codes. */
  readonly recoveryCodes: readonly string[];
  /** Changes when the recovery codes are replaced. */
  readonly recoveryCodesId?: string;
  /**
   * The number of consecutive wrong codes. It is stored here because a flood can evict a counter from the throttle
   * pool.
   */
  readonly wrongCodes: number;
  readonly blockedUntil?: number;
  readonly invitation?: { readonly digest: string; readonly expiresAt: number };
  readonly resetAt?: number;
  /** Set if a reset overwrote an unreadable record, which may have belonged to another user with the same ID. */
  readonly replacedUnreadable?: true;
  /** When a factor was last removed or replaced, and the digest of the login that did it. */
  readonly revoked?: { readonly at: number; readonly by: string };
}

/** A record with its store ID, which is also the WebAuthn user handle of its passkeys. */
export interface Factors extends FactorRecord {
  readonly handle: string;
}

export const isEnrolled = ({ app, passkeys }: FactorRecord): boolean => app !== undefined || passkeys.length > 0;
