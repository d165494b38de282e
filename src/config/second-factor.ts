import { isIP } from 'node:net';
import { keyFrom } from '../base/sealed.js';
import { bareHost, isPrivateChannel } from '../base/urls.js';
import type { UserSource } from '../users/directory.js';
import { FileUserSource } from '../users/file.js';
import type { Declared } from './catalog.js';
import type { EndpointPlan } from './endpoints.js';
import type { Findings } from './findings.js';
import type { Loader } from './loader.js';
import type { SecondFactor, ServerSettings } from './model.js';

const MIN_SECRET_LENGTH = 16;

export async function loadSecondFactor(
  idp: Declared<'SamlIdPEndpoint'>,
  { store, publicUrl, branding }: ServerSettings,
  loader: Loader,
): Promise<SecondFactor | undefined> {
  if (!idp.value.secondFactor) return undefined;
  const { findings, catalog } = loader;
  const { required, enrolment, secret, previousSecrets } = idp.value.secondFactor;
  if (!store && !catalog.all('Server')[0]?.value.store)
    idp.fault(
      findings,
      ['secondFactor'],
      'CONFIG_CONFLICT',
      'Second factors need a durable store. In memory, a restart would lose them.',
      {
        fix: 'Set Server.store.directory, or use Redis.',
      },
    );
  const current = await loader.secret(idp, ['secondFactor', 'secret'], secret);
  if (current !== undefined && current.length < MIN_SECRET_LENGTH)
    idp[current ? 'warn' : 'fault'](
      findings,
      ['secondFactor', 'secret'],
      'CONFIG_INVALID_VALUE',
      `The secret has only ${current.length} characters.`,
      {
        fix: 'Use a long random one, such as from openssl rand -base64 32.',
      },
    );
  const keyOf = (text = ''): Buffer => keyFrom(text, 'second factors');
  const keys: [Buffer, ...Buffer[]] = [keyOf(current)];
  for (const [at, previous] of previousSecrets.entries())
    keys.push(keyOf(await loader.secret(idp, ['secondFactor', 'previousSecrets', at], previous)));
  const url = new URL(publicUrl);
  const allowsPasskeys = isPrivateChannel(url) && !isIP(bareHost(url.hostname));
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

/** Factors are stored by a person’s lasting ID alone, so that they hold at every IdP and under any name. */
export function checkSharedFactors(plans: readonly EndpointPlan[], findings: Findings): void {
  const [keys, names] = [new Map<UserSource, Buffer>(), new Map<string, string>()];
  for (const { declared, own } of plans) {
    if (own.role !== 'idp' || !own.secondFactor) continue;
    const conflict = (detail: string, fix: string): undefined =>
      declared.fault(findings, ['secondFactor'], 'CONFIG_CONFLICT', detail, { fix });
    const [key] = own.secondFactor.keys;
    for (const { source, key: sourceKey } of own.users.withPasswords) {
      if (keys.get(source)?.equals(key) === false)
        conflict(
          `Another IdP stores the factors of the users of "${sourceKey}" under another secret.`,
          'Give both the same secret.',
        );
      keys.set(source, key);
      for (const { id, lastingId } of source instanceof FileUserSource ? source.all : []) {
        const other = names.get(lastingId) ?? id;
        if (other !== id)
          conflict(
            `The users "${other}" and "${id}" have the same id, so they would share their factors.`,
            'Give one of them a new, random id.',
          );
        names.set(lastingId, id);
      }
    }
  }
}
