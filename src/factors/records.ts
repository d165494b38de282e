interface UsageTimes {
  readonly addedAt: number;
  readonly usedAt?: number;
}

export interface TotpFactor extends UsageTimes {
  /** In base32. */
  readonly secret: string;
  /** The 30-second step of the last code. That one and all before it are spent. */
  readonly lastStep: number;
}

export interface Passkey extends UsageTimes {
  readonly id: string;
  /** COSE, in base64url. */
  readonly publicKey: string;
  readonly counter: number;
  readonly transports: readonly string[];
  /** It verified its user when it was added. One that gained a PIN later may have got it from a thief. */
  readonly verifiesUser: boolean;
  /** When the last challenge that it signed was made. That one and all before it are spent. */
  readonly lastChallengeAt: number;
  /** The browser in which it was added. */
  readonly client: string;
}

/** The user that a record belongs to. An immutable ID is unique only within one user source. */
export interface FactorOwner {
  /** The key of the user source. */
  readonly source: string;
  /** The source’s `origin`, by which it is recognised under a new key. Records from release 0.1 lack it. */
  readonly origin?: string;
  /** The user’s name in that source, as last seen. */
  readonly id: string;
  readonly immutableId: string;
}

/** All that is kept for one person. It is a stored format. */
export interface FactorRecord {
  readonly owner: FactorOwner;
  /** The keys of other sources at which this person has given the password and then one of these factors. */
  readonly provenAt?: readonly string[];
  /** How the first factor was added. Records from release 0.1 do not say. */
  readonly enrolledBy?: 'selfService' | 'link';
  /** Counts the changes to the factors. */
  readonly revision: number;
  readonly app?: TotpFactor;
  readonly passkeys: readonly Passkey[];
  /** The digests of those that are unused. */
  readonly recoveryCodes: readonly string[];
  /** It changes when the recovery codes are replaced. */
  readonly recoveryCodesId?: string;
  /** In a row. Kept here, since a flood can push a counter out of the throttle’s pool. */
  readonly wrongCodes: number;
  readonly blockedUntil?: number;
  readonly invitation?: { readonly digest: string; readonly expiresAt: number };
  readonly resetAt?: number;
  /** A reset wrote this over a record that could not be read, which may have been another user’s with the same ID. */
  readonly replacedUnreadable?: true;
  /** When a factor last stopped working, and the digest of the login that did it. */
  readonly revoked?: { readonly at: number; readonly by: string };
}

/** A record with the name under which it is stored. A passkey carries that name as its WebAuthn user handle. */
export interface Factors extends FactorRecord {
  readonly handle: string;
}

export const isEnrolled = ({ app, passkeys }: FactorRecord): boolean => app !== undefined || passkeys.length > 0;
