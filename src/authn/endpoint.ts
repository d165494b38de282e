import type { Endpoint } from '../saml/endpoint.js';
import { type AuthnContext, multiFactorContext, withPhishingResistance } from '../saml/parts/authn-context.js';
import type { UserDirectory } from './sources/directory.js';

/** An IdP's policy for second factors. */
export interface SecondFactor {
  /** Who must use a second factor: every user, users who have enrolled one, or users for whom an SP requires one. */
  readonly required: 'always' | 'whenEnrolled' | 'whenAsked';
  /**
   * How a user who has no second factor may enrol one. With `selfService`, the password is enough. With `link`, the
   * user also needs an invitation link from an admin.
   */
  readonly enrolment: 'selfService' | 'link';
  /** The keys that encrypt the stored second factors. The first key encrypts, and every key is tried to decrypt. */
  readonly keys: readonly [Buffer, ...Buffer[]];
  /** The name under which an authenticator app or a passkey manager shows this IdP. */
  readonly label: string;
  /** False unless publicUrl has a host name and is https or localhost, which browsers require for passkeys. */
  readonly allowsPasskeys: boolean;
}

/** The limits on wrong passwords and codes, from the Server's `throttle` setting. */
export interface ThrottleSettings {
  readonly attemptsPerAccount: number;
  readonly attemptsPerAddress: number;
  /** The limit on consecutive wrong passwords. Unlike the two limits above, it does not reset after `windowSeconds`. */
  readonly attemptsInARow: number;
  readonly windowSeconds: number;
  /** How many password hashes may be computed at once. */
  readonly concurrentHashes: number;
}

/** The part of an IdP endpoint that authenticates its users. */
export interface AuthnEndpoint extends Endpoint {
  readonly role: 'idp';
  readonly users: UserDirectory;
  readonly secondFactor?: SecondFactor;
  /** The AuthnContext class of a password login at this IdP. */
  readonly passwordContext: string;
  /** True if the demo user may log in with the published demo password, which is allowed only on loopback. */
  readonly allowsDemoUser: boolean;
  readonly throttle: ThrottleSettings;
}

/** The strongest AuthnContext that a user who logs in with a password here can achieve. */
export const bestLocalContext = ({ secondFactor, passwordContext }: AuthnEndpoint): AuthnContext =>
  secondFactor
    ? withPhishingResistance(multiFactorContext(passwordContext), secondFactor.allowsPasskeys)
    : { contextClass: passwordContext };
