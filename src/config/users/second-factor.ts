import { isIP } from 'node:net';
import type { SecondFactor } from '../../authn/endpoint.js';
import { type FileUser, FileUserSource } from '../../authn/sources/file/source.js';
import type { UserSource } from '../../authn/sources/source.js';
import { deriveKey } from '../../util/encrypted-json.js';
import { isHttpsOrLoopback, unbracketedHost } from '../../util/urls.js';
import type { EndpointPlan } from '../endpoint-plan.js';
import type { ServerSettings } from '../model.js';
import type { Declared } from '../reading/catalog.js';
import type { Findings } from '../reading/findings.js';
import type { Loader } from '../reading/loader.js';

const MIN_SECRET_LENGTH = 16;

export async function loadSecondFactor(
  idp: Declared<'SamlIdPEndpoint'>,
  { store, publicUrl, branding }: ServerSettings,
  loader: Loader,
): Promise<SecondFactor | undefined> {
  if (!idp.value.secondFactor) return undefined;
  const { findings, catalog } = loader;
  const { required, enrolment, secret, previousSecrets } = idp.value.secondFactor;
  // `store` is also undefined if it is configured but has an error, which has already been reported.
  if (!store && !catalog.all('Server')[0]?.value.store)
    idp.error(
      findings,
      ['secondFactor'],
      'CONFIG_CONFLICT',
      'Second factors need a durable store. In memory, a restart would lose them.',
      {
        fix: 'Set Server.store.directory, or use Redis.',
      },
    );
  const currentSecret = await loader.secret(idp, ['secondFactor', 'secret'], secret);
  if (currentSecret !== undefined && currentSecret.length < MIN_SECRET_LENGTH)
    // An empty secret is an error, and a short one is only a warning.
    idp[currentSecret ? 'warn' : 'error'](
      findings,
      ['secondFactor', 'secret'],
      'CONFIG_INVALID_VALUE',
      `The secret has only ${currentSecret.length} characters.`,
      {
        fix: 'Use a long random one, such as from openssl rand -base64 32.',
      },
    );
  // A secret is undefined only if it could not be read. That error prevents loading, so the key from '' is never used.
  const encryptionKeyFrom = (text = ''): Buffer => deriveKey(text, 'second factors');
  // The first key encrypts the stored second factors. The others only decrypt.
  const keys: [Buffer, ...Buffer[]] = [encryptionKeyFrom(currentSecret)];
  for (const [index, previous] of previousSecrets.entries())
    keys.push(encryptionKeyFrom(await loader.secret(idp, ['secondFactor', 'previousSecrets', index], previous)));
  const url = new URL(publicUrl);
  const allowsPasskeys = isHttpsOrLoopback(url) && !isIP(unbracketedHost(url.hostname));
  if (!allowsPasskeys)
    idp.warn(
      findings,
      ['secondFactor'],
      'SETTING_INEFFECTIVE',
      `Browsers offer no passkeys at ${url.origin}, so there are only authenticator apps.`,
      {
        fix: 'Give publicUrl a host name and https, or use localhost.',
      },
    );
  return { required, enrolment, keys, label: branding.name ?? url.hostname, allowsPasskeys };
}

/**
 * Warns about users who have no `id` in their users file. Their second factors are stored under an ID that is derived
 * from the name and password hash, and are lost if either is edited.
 */
function warnOfMissingIds(
  { declared }: EndpointPlan,
  key: string,
  users: readonly FileUser[],
  findings: Findings,
): void {
  const [first, ...otherUsers] = users.filter(({ hasOwnId }) => !hasOwnId);
  if (!first) return;
  const detail = `In "${key}", ${first.id}${otherUsers.length > 0 ? ` and ${otherUsers.length} more have` : ' has'} no id. A name or passwordHash that is changed by hand would then cost that user their second factors.`;
  declared.warn(findings, ['secondFactor'], 'CONFIG_CONFLICT', detail, { fix: 'Run signet user add-ids.' });
}

/**
 * Checks that IdPs that share users have the same secret and enrolment setting, and that no two users in the users
 * files have the same immutable ID. A user's second factors are stored under that ID alone, so all IdPs use the same
 * record.
 */
export function checkSharedFactors(plans: readonly EndpointPlan[], findings: Findings): void {
  const policies = new Map<UserSource, SecondFactor>();
  const nameByImmutableId = new Map<string, string>();
  for (const plan of plans) {
    const { declared, endpoint } = plan;
    if (endpoint.role !== 'idp' || !endpoint.secondFactor) continue;
    const conflict = (detail: string, fix: string): undefined =>
      declared.error(findings, ['secondFactor'], 'CONFIG_CONFLICT', detail, { fix });
    // `keys` are encryption keys, of which the first is current. `key` below is the name of a user source.
    const { keys, enrolment } = endpoint.secondFactor;
    for (const { source, key } of endpoint.users.passwordSources) {
      const firstPolicy = policies.get(source) ?? endpoint.secondFactor;
      policies.set(source, firstPolicy);
      if (!firstPolicy.keys[0].equals(keys[0]))
        conflict(
          `Another IdP stores the factors of the users of "${key}" under another secret.`,
          'Give both the same secret.',
        );
      if (firstPolicy.enrolment !== enrolment)
        conflict(
          `The users of "${key}" could get round the enrolment link at the IdP that does not require a link.`,
          'Give both the same enrolment.',
        );
      const users = source instanceof FileUserSource ? source.all : [];
      warnOfMissingIds(plan, key, users, findings);
      // Here `id` is the user name. The message uses the terms of the users file, where "id" means `immutableId`.
      for (const { id, immutableId } of users) {
        const otherName = nameByImmutableId.get(immutableId) ?? id;
        if (otherName !== id)
          conflict(
            `The users "${otherName}" and "${id}" have the same id, so they would share their factors.`,
            'Give one of them a new, random id.',
          );
        nameByImmutableId.set(immutableId, id);
      }
    }
  }
}
