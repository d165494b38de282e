import type { AuthenticationResponseJSON, RegistrationResponseJSON } from '@simplewebauthn/server';
import { z } from 'zod';
import { valuesOf } from '../base/attributes.js';
import { failingAs, messageOf, SignetError } from '../errors.js';
import type { User } from '../users/source.js';
import { type Ceremony, challengeMadeAt, newChallenge } from './challenges.js';
import { NO_WRONG_CODES } from './codes.js';
import type { Factors, Passkey } from './records.js';
import { type ShownFactor, shownPasskey } from './shown.js';

/** ES256, EdDSA and RS256. */
const ALGORITHMS = [-7, -8, -257];
const TIMEOUT_MS = 300_000;

/** What the page’s script gives to navigator.credentials, with binary values in base64url. */
export interface PasskeyOptions {
  readonly challenge: string;
  readonly [member: string]: unknown;
}

const binary = z.base64url().max(16_384);
const answerSchema = z.object({
  id: z.base64url().min(1).max(1364),
  response: z.object({
    clientDataJSON: binary,
    attestationObject: binary.optional(),
    transports: z.array(z.string().max(20)).max(10).default([]),
    authenticatorData: binary.optional(),
    signature: binary.optional(),
    userHandle: binary.nullish(),
  }),
});
type PasskeyAnswer = z.output<typeof answerSchema>;

const refused = (why: string): SignetError => new SignetError('PASSKEY_INVALID', why);

export function readAnswer(json: string): PasskeyAnswer {
  const answer = answerSchema.safeParse(
    failingAs('PASSKEY_INVALID', 'The answer is not JSON', (): unknown => JSON.parse(json)),
  ).data;
  if (!answer) throw refused('The answer is not a WebAuthn credential.');
  return answer;
}

const descriptorsOf = (passkeys: readonly Passkey[]): object[] =>
  passkeys.map(({ id, transports }) => ({ type: 'public-key', id, transports }));

const siteOf = ({ idp }: Ceremony): URL => new URL(idp.urls.login);

/** Without `known`, the passkey has to name and verify its user by itself. */
export function requestOptions(ceremony: Ceremony, known?: readonly Passkey[]): PasskeyOptions {
  return {
    challenge: newChallenge(ceremony),
    rpId: siteOf(ceremony).hostname,
    timeout: TIMEOUT_MS,
    userVerification: known ? 'discouraged' : 'required',
    allowCredentials: descriptorsOf(known ?? []),
  };
}

export function creationOptions(ceremony: Ceremony, user: User, { handle, owner, passkeys }: Factors): PasskeyOptions {
  return {
    challenge: newChallenge(ceremony),
    rp: { id: siteOf(ceremony).hostname, name: ceremony.policy.label },
    user: { id: handle, name: owner.id, displayName: valuesOf(user.attributes, 'displayName')[0] ?? owner.id },
    pubKeyCredParams: ALGORITHMS.map((alg) => ({ type: 'public-key', alg })),
    timeout: TIMEOUT_MS,
    attestation: 'none',
    authenticatorSelection: { residentKey: 'preferred', userVerification: 'preferred' },
    excludeCredentials: descriptorsOf(passkeys),
  };
}

type Library = typeof import('@simplewebauthn/server');

interface Expectations {
  readonly expectedOrigin: string;
  readonly expectedRPID: string;
  readonly expectedChallenge: (challenge: string) => boolean;
}

/** Runs one of the library’s checks, and also gives the time of the challenge. Its import takes most of a second. */
async function verifying<T>(
  ceremony: Ceremony,
  verify: (library: Library, expected: Expectations) => Promise<T | false>,
): Promise<[T, number]> {
  const library = await import('@simplewebauthn/server');
  const { origin, hostname } = siteOf(ceremony);
  let madeAt: number | undefined;
  const expectedChallenge = (challenge: string): boolean =>
    (madeAt = challengeMadeAt(ceremony, challenge)) !== undefined;
  const result = await verify(library, { expectedOrigin: origin, expectedRPID: hostname, expectedChallenge }).catch(
    (thrown: unknown) => {
      throw refused(`${messageOf(thrown)}.`);
    },
  );
  if (!result || madeAt === undefined) throw refused('Its signature is not valid.');
  return [result, madeAt];
}

/** Signet trusts no make of authenticator, and checking a sender’s certificates would fetch the URLs in them. */
async function withoutAttestation(attestationObject: string): Promise<string> {
  const { decodeAttestationObject, isoCBOR } = await import('@simplewebauthn/server/helpers');
  const authData = decodeAttestationObject(new Uint8Array(Buffer.from(attestationObject, 'base64url'))).get('authData');
  const bare = new Map<string, string | Uint8Array | Map<string, never>>([
    ['fmt', 'none'],
    ['attStmt', new Map<string, never>()],
    ['authData', authData],
  ]);
  return Buffer.from(isoCBOR.encode(bare)).toString('base64url');
}

const asCredential = ({ id }: PasskeyAnswer, response: object): object => ({
  id,
  rawId: id,
  type: 'public-key',
  response,
});

export async function newPasskey(ceremony: Ceremony, answer: PasskeyAnswer, client: string): Promise<Passkey> {
  const { clientDataJSON, attestationObject = '', transports } = answer.response;
  const [{ credential, userVerified }, lastChallengeAt] = await verifying(ceremony, async (library, expected) => {
    const response = asCredential(answer, {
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

function passkeyOf({ passkeys }: Factors, answer: PasskeyAnswer): Passkey {
  const passkey = passkeys.find(({ id }) => id === answer.id);
  if (!passkey) throw refused('The account has no such passkey.');
  return passkey;
}

export const shownIn = (factors: Factors, answer: PasskeyAnswer): ShownFactor =>
  shownPasskey(passkeyOf(factors, answer));

/** The factors after one of their passkeys has answered. `alone`: no password was given, so it must verify its user. */
export async function afterAnswer(
  ceremony: Ceremony,
  factors: Factors,
  answer: PasskeyAnswer,
  alone: boolean,
): Promise<Factors> {
  const passkey = passkeyOf(factors, answer);
  if (alone && !passkey.verifiesUser)
    throw refused('It did not verify its user when it was added, so it works only after the password.');
  const [{ newCounter: counter }, lastChallengeAt] = await verifying(ceremony, async (library, expected) => {
    const { verified, authenticationInfo } = await library.verifyAuthenticationResponse({
      ...expected,
      response: asCredential(answer, answer.response) as AuthenticationResponseJSON,
      credential: {
        id: passkey.id,
        counter: passkey.counter,
        publicKey: new Uint8Array(Buffer.from(passkey.publicKey, 'base64url')),
      },
      requireUserVerification: alone,
    });
    return verified && authenticationInfo;
  });
  if (lastChallengeAt <= passkey.lastChallengeAt)
    throw refused('It has already answered this challenge, or a later one.');
  const used = { ...passkey, counter, lastChallengeAt, usedAt: ceremony.now };
  return { ...factors, ...NO_WRONG_CODES, passkeys: factors.passkeys.map((one) => (one === passkey ? used : one)) };
}
