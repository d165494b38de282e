import type { z } from 'zod';
import { lowerAscii } from '../../../federation/rules/strings.js';
import { UNSPECIFIED_CONTEXT } from '../../../saml/parts/authn-context.js';
import { isHttpsOrLoopback } from '../../../util/urls.js';
import type { SourceLoader, UserSourceType } from '../source-type.js';
import { oidcMethod } from './method.js';
import { oidcUsersSchema } from './schema.js';
import { OidcSource } from './source.js';

const DEFAULT_ATTRIBUTES = { mail: 'email', displayName: 'name', givenName: 'given_name', sn: 'family_name' };

async function load(
  settings: z.output<typeof oidcUsersSchema> & { key: string },
  loader: SourceLoader,
): Promise<OidcSource> {
  const {
    issuer,
    clientId,
    scopes,
    attributes = DEFAULT_ATTRIBUTES,
    domains,
    contextClass = UNSPECIFIED_CONTEXT,
    ownReturnUrl,
    plainNameIds,
  } = settings;
  const reportConflict = (property: string, detail: string, fix: string): undefined =>
    loader.error([property], 'CONFIG_CONFLICT', detail, { fix });
  if (!isHttpsOrLoopback(new URL(issuer)))
    reportConflict('issuer', 'Tokens would cross the network in the clear.', 'Use https.');
  if (ownReturnUrl && !/^\w[\w.-]*$/.test(settings.key))
    reportConflict('key', 'With ownReturnUrl the key is part of a URL.', 'Use only letters, digits, "-", "_" and ".".');
  // With `plainNameIds`, a mail address becomes a NameID without the issuer as a prefix. A user of this provider could
  // then get the same NameID as a user of the IdP's main source, whose NameIDs have no prefix either.
  if (plainNameIds && !domains)
    reportConflict(
      'plainNameIds',
      'Anyone with an account at this provider could pass for a main user (a user of the main source).',
      'Set domains to the mail domains for which this provider is trusted.',
    );
  const clientSecret = await loader.secret(['clientSecret'], settings.clientSecret);
  if (clientSecret === '')
    reportConflict('clientSecret', 'The secret is empty.', 'Give the secret that the provider shows for this client.');
  return new OidcSource({
    issuer,
    clientId,
    // The secret is undefined only if the loader has reported an error, in which case this source is never used.
    clientSecret: clientSecret ?? '',
    scopes: [...new Set(['openid', ...scopes])],
    attributes,
    domains: domains?.map(lowerAscii),
    plainNameIds,
    contextClass,
    ownReturnUrl,
  });
}

export const oidcSourceType: UserSourceType<typeof oidcUsersSchema, OidcSource> = {
  schema: oidcUsersSchema,
  load,
  loginMethod: oidcMethod,
};
