import { createSecureContext, type SecureContext } from 'node:tls';
import { messageOf, SignetError } from '../../util/errors.js';
import type { EndpointPlan } from '../endpoint-plan.js';
import { openKeystore } from '../keys/keystores.js';
import type { Declared } from '../reading/catalog.js';
import type { Loader } from '../reading/loader.js';

type Sp = Declared<'SamlSPEndpoint'>;

/** A private key and its certificate chain, as PEM. */
interface ClientKey {
  readonly key: string;
  readonly cert: string;
}

async function clientKeyOf(sp: Sp, alias: string, loader: Loader): Promise<ClientKey | undefined> {
  const { keystore: settings } = sp.value;
  if (!settings)
    throw new SignetError('CONFIG_CONFLICT', `soapClientKeyAlias names a key, but "${sp.key}" has no keystore.`, {
      fix: 'Set keystore on that endpoint.',
    });
  const opened = await openKeystore(sp, 'keystore', settings, loader);
  if (!opened) return undefined;
  if (!('keyPair' in opened.keystore))
    throw new SignetError('KEY_UNSUITABLE', 'A key in an HSM cannot be a TLS client key.', {
      fix: 'Give the endpoint a keystore file, or remove soapClientKeyAlias.',
    });
  const signingPassword = await loader.secret(sp, ['keystore', 'signingKeyPassword'], settings.signingKeyPassword);
  const { privateKey, chain } = opened.keystore.keyPair(alias, opened.password, signingPassword ?? opened.password);
  const client = {
    key: privateKey.export({ type: 'pkcs8', format: 'pem' }).toString(),
    cert: chain.map(({ pem }) => pem).join(''),
  };
  try {
    createSecureContext(client);
  } catch (thrown) {
    throw new SignetError('KEY_UNSUITABLE', `The key "${alias}" cannot be used for TLS: ${messageOf(thrown)}`);
  }
  return client;
}

/**
 * Loads the TLS settings for an SP's SOAP calls, by the key of each of its metadata sources that has any. A source's
 * overrides take precedence over the endpoint's settings.
 */
export async function loadSoapTls(
  { declared: sp, keysUnknown }: EndpointPlan,
  sources: readonly Declared<'SamlMetadata'>[],
  loader: Loader,
): Promise<ReadonlyMap<string, SecureContext> | undefined> {
  if (sp.kind !== 'SamlSPEndpoint' || keysUnknown) return undefined;
  const load = async (
    owner: Sp | Declared<'SamlMetadata'>,
  ): Promise<{ client: ClientKey | undefined; ca: string | undefined }> => {
    const [path, { soapClientKeyAlias: alias, soapCaCertificateFile }] =
      owner.kind === 'SamlMetadata' ? [['overrides'], owner.value.overrides] : [[], owner.value];
    return {
      client: alias
        ? await loader.attempt(owner, [...path, 'soapClientKeyAlias'], () => clientKeyOf(sp, alias, loader))
        : undefined,
      ca: await loader.pemBundle(owner, [...path, 'soapCaCertificateFile'], soapCaCertificateFile),
    };
  };
  const defaults = await load(sp);
  const contexts = new Map<string, SecureContext>();
  for (const source of sources) {
    const { client = defaults.client, ca = defaults.ca } = await load(source);
    // `allowPartialTrustChain` lets the admin list an issuing CA without its root.
    if (client ?? ca) contexts.set(source.key, createSecureContext({ ...client, ca, allowPartialTrustChain: !!ca }));
  }
  return contexts;
}
