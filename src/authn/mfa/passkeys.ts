import type { AuthenticationResponseJSON, RegistrationResponseJSON } from '@simplewebauthn/server';
import { z } from 'zod';
import { valuesOf } from '../../util/attributes.js';
import { messageOf, SignetError, withErrorCode } from '../../util/errors.js';
import type { User } from '../sources/source.js';
import { type Ceremony, verifiedChallengeTime, newChallenge } from './challenges.js';
import { NO_WRONG_CODES } from './codes.js';
import type { Factors, Passkey } from './records.js';
import { passkeyAsUsedFactor, type UsedFactor } from './used-factor.js';

/** The COSE identifiers of ES256, EdDSA and RS256. */
const ALGORITHMS = [-7, -8, -257];
const TIMEOUT_MS = 300_000;

/** The options that the page's script passes to navigator.credentials, with binary values in base64url. */
export interface PasskeyOptions {
  readonly challenge: string;
  readonly [member: string]: unknown;
}

const base64urlField = z.base64url().max(16_384);
const credentialSchema = z.object({
  // WebAuthn limits a credential ID to 1023 bytes, which is 1364 characters in base64url.
  id: z.base64url().min(1).max(1364),
  response: z.object({
    clientDataJSON: base64urlField,
    attestationObject: base64urlField.optional(),
    transports: z.array(z.string().max(20)).max(10).default([]),
    authenticatorData: base64urlField.optional(),
    signature: base64urlField.optional(),
    userHandle: base64urlField.nullish(),
  }),
});
type WebAuthnResponse = z.output<typeof credentialSchema>;

const passkeyError = (detail: string): SignetError => new SignetError('PASSKEY_INVALID', detail);

export function parseWebAuthnResponse(json: string): WebAuthnResponse {
  const submitted = credentialSchema.safeParse(
    withErrorCode('PASSKEY_INVALID', 'The answer is not JSON', (): unknown => JSON.parse(json)),
  ).data;
  if (!submitted) throw passkeyError('The answer is not a WebAuthn credential.');
  return submitted;
}

const descriptorsOf = (passkeys: readonly Passkey[]): object[] =>
  passkeys.map(({ id, transports }) => ({ type: 'public-key', id, transports }));

const relyingPartyUrl = ({ idp }: Ceremony): URL => new URL(idp.urls.login);

/**
 * Returns the options for logging in with a passkey. Without `allowedPasskeys` the login is passwordless, so the
 * passkey must both identify and verify its user.
 */
export function requestOptions(ceremony: Ceremony, allowedPasskeys?: readonly Passkey[]): PasskeyOptions {
  return {
    challenge: newChallenge(ceremony),
    rpId: relyingPartyUrl(ceremony).hostname,
    timeout: TIMEOUT_MS,
    userVerification: allowedPasskeys ? 'discouraged' : 'required',
    allowCredentials: descriptorsOf(allowedPasskeys ?? []),
  };
}

/**
 * Returns the options for registering a passkey. `handle`, the ID of the user's factor record, becomes the WebAuthn
 * user handle, by which a passwordless login finds that record.
 */
export function creationOptions(ceremony: Ceremony, user: User, { handle, owner, passkeys }: Factors): PasskeyOptions {
  return {
    challenge: newChallenge(ceremony),
    rp: { id: relyingPartyUrl(ceremony).hostname, name: ceremony.policy.label },
    user: { id: handle, name: owner.id, displayName: valuesOf(user.attributes, 'displayName')[0] ?? owner.id },
    pubKeyCredParams: ALGORITHMS.map((alg) => ({ type: 'public-key', alg })),
    timeout: TIMEOUT_MS,
    attestation: 'none',
    authenticatorSelection: { residentKey: 'preferred', userVerification: 'preferred' },
    excludeCredentials: descriptorsOf(passkeys),
  };
}

type WebAuthnLibrary = typeof import('@simplewebauthn/server');

interface Expectations {
  readonly expectedOrigin: string;
  readonly expectedRPID: string;
  readonly expectedChallenge: (challenge: string) => boolean;
}

/**
 * Runs one of the WebAuthn library's verifications, and returns its result with the time at which the challenge was
 * issued. `verify` returns false if the verification fails. The library is imported on demand, because loading it takes
 * most of a second.
 */
async function runVerification<T>(
  ceremony: Ceremony,
  verify: (library: WebAuthnLibrary, expected: Expectations) => Promise<T | false>,
): Promise<[T, number]> {
  const library = await import('@simplewebauthn/server');
  const { origin, hostname } = relyingPartyUrl(ceremony);
  let challengeIssuedAt: number | undefined;
  const expectedChallenge = (challenge: string): boolean =>
    (challengeIssuedAt = verifiedChallengeTime(ceremony, challenge)) !== undefined;
  const result = await verify(library, { expectedOrigin: origin, expectedRPID: hostname, expectedChallenge }).catch(
    (thrown: unknown) => {
      throw passkeyError(`${messageOf(thrown)}.`);
    },
  );
  if (!result || challengeIssuedAt === undefined) throw passkeyError('The passkey’s signature is not valid.');
  return [result, challengeIssuedAt];
}

/**
 * Removes the attestation statement. Signet accepts any make of authenticator, so it does not need the statement, and
 * the library would fetch URLs from the sender's certificates to verify it.
 */
async function withoutAttestation(attestationObject: string): Promise<string> {
  const { decodeAttestationObject, isoCBOR } = await import('@simplewebauthn/server/helpers');
  const authData = decodeAttestationObject(new Uint8Array(Buffer.from(attestationObject, 'base64url'))).get('authData');
  const unattestedObject = new Map<string, string | Uint8Array | Map<string, never>>([
    ['fmt', 'none'],
    ['attStmt', new Map<string, never>()],
    ['authData', authData],
  ]);
  return Buffer.from(isoCBOR.encode(unattestedObject)).toString('base64url');
}

const asCredential = ({ id }: WebAuthnResponse, response: object): object => ({
  id,
  rawId: id,
  type: 'public-key',
  response,
});

/** Verifies a new passkey, and returns it for storing. `client` describes the browser in which it was registered. */
export async function verifyRegistration(
  ceremony: Ceremony,
  submitted: WebAuthnResponse,
  client: string,
): Promise<Passkey> {
  const { clientDataJSON, attestationObject = '', transports } = submitted.response;
  const [{ credential, userVerified }, lastChallengeAt] = await runVerification(ceremony, async (library, expected) => {
    const response = asCredential(submitted, {
      clientDataJSON,
      attestationObject: await withoutAttestation(attestationObject),
    }) as RegistrationResponseJSON;
    const { verified, registrationInfo } = await library.verifyRegistrationResponse({
      ...expected,
      response,
      requireUserVerification: false,
      supportedAlgorithmIDs: ALGORITHMS,
    });
    return verified && registrationInfo;
  });
  const { id, counter } = credential;
  const publicKey = Buffer.from(credential.publicKey).toString('base64url');
  return {
    id,
    publicKey,
    counter,
    transports,
    verifiesUser: userVerified,
    lastChallengeAt,
    client,
    addedAt: ceremony.now,
  };
}

function passkeyOf({ passkeys }: Factors, submitted: WebAuthnResponse): Passkey {
  const passkey = passkeys.find(({ id }) => id === submitted.id);
  if (!passkey) throw passkeyError('The account has no such passkey.');
  return passkey;
}

export const usedPasskeyFactor = (factors: Factors, submitted: WebAuthnResponse): UsedFactor =>
  passkeyAsUsedFactor(passkeyOf(factors, submitted));

/**
 * Verifies a passkey's signature, and returns the updated factors. A passwordless login also requires user
 * verification.
 */
export async function verifyPasskeyAssertion(
  ceremony: Ceremony,
  factors: Factors,
  submitted: WebAuthnResponse,
  isPasswordless: boolean,
): Promise<Factors> {
  const passkey = passkeyOf(factors, submitted);
  if (isPasswordless && !passkey.verifiesUser)
    throw passkeyError('The passkey did not verify its user when it was added, so it works only after the password.');
  const [{ newCounter }, lastChallengeAt] = await runVerification(ceremony, async (library, expected) => {
    const { verified, authenticationInfo } = await library.verifyAuthenticationResponse({
      ...expected,
      response: asCredential(submitted, submitted.response) as AuthenticationResponseJSON,
      credential: {
        id: passkey.id,
        counter: passkey.counter,
        publicKey: new Uint8Array(Buffer.from(passkey.publicKey, 'base64url')),
      },
      requireUserVerification: isPasswordless,
    });
    return verified && authenticationInfo;
  });
  // Challenges are not stored, so a replay is detected by time: each challenge must be newer than the last one that
  // this passkey signed.
  if (lastChallengeAt <= passkey.lastChallengeAt)
    throw passkeyError('The passkey has already answered this challenge, or a later one.');
  const updatedPasskey = { ...passkey, counter: newCounter, lastChallengeAt, usedAt: ceremony.now };
  return {
    ...factors,
    ...NO_WRONG_CODES,
    passkeys: factors.passkeys.map((stored) => (stored === passkey ? updatedPasskey : stored)),
  };
}
