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
   * True if the passkey verified its user, such as by a PIN, at registration. Only such a passkey may log in without a
   * password, because a PIN that was added later may have been set by a thief.
   */
  readonly verifiesUser: boolean;
  /** The issue time of the last challenge that the passkey signed. That challenge and earlier ones are refused. */
  readonly lastChallengeAt: number;
  /** A description of the browser in which it was registered. */
  readonly client: string;
}

/**
 * The user that a record belongs to. The immutable ID survives a rename, but is unique only within one user source
 * (such as a file or a directory), so the source is stored with it.
 */
export interface FactorOwner {
  /** The `key` that names the user source in the configuration. */
  readonly source: string;
  /**
   * Identifies the source's file or directory, so that the source is recognised after its key has been renamed. A
   * stored record may lack this field.
   */
  readonly origin?: string;
  /** The user's name in that source when the record was last written. */
  readonly id: string;
  readonly immutableId: string;
}

/** One person's second factors. This is a stored format, so the field names must not change. */
export interface FactorRecord {
  readonly owner: FactorOwner;
  /**
   * The keys of other user sources whose user has proved to be the owner, by entering their password and then using
   * one of these factors.
   */
  readonly provenAt?: readonly string[];
  /**
   * Whether the earliest of these factors was enrolled with the password alone, or with an admin's invitation link.
   * A stored record may lack this field.
   */
  readonly enrolledBy?: 'selfService' | 'link';
  /** Incremented at each change to the factors. */
  readonly revision: number;
  /** The user's authenticator app. */
  readonly app?: TotpFactor;
  readonly passkeys: readonly Passkey[];
  /** The digests of the unused recovery codes. */
  readonly recoveryCodes: readonly string[];
  /** Changes when the recovery codes are replaced. */
  readonly recoveryCodesId?: string;
  /**
   * The number of consecutive wrong codes. It is kept in this permanent record, because a flood of requests can evict
   * an ordinary throttle counter from the store.
   */
  readonly wrongCodes: number;
  /** No code is accepted before this time, because of too many wrong codes. */
  readonly blockedUntil?: number;
  /** The digest and expiry of the token in an admin's invitation link. The link lets the user enrol a first factor. */
  readonly invitation?: { readonly digest: string; readonly expiresAt: number };
  /** When an admin last reset the user's factors. */
  readonly resetAt?: number;
  /** Set if a reset overwrote an unreadable record, which may have belonged to another user with the same ID. */
  readonly replacedUnreadable?: true;
  /**
   * When a factor was last removed or replaced, and by which login. That login's session stays valid, and is recognised
   * through `by`, the digest of a secret that is unique to the login.
   */
  readonly revoked?: { readonly at: number; readonly by: string };
}

/** A record with its store ID, which is also the WebAuthn user handle of its passkeys. */
export interface Factors extends FactorRecord {
  readonly handle: string;
}

export const isEnrolled = ({ app, passkeys }: FactorRecord): boolean => app !== undefined || passkeys.length > 0;
