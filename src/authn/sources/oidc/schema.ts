import { z } from 'zod';
import { dictionary, flag, header, name, object, secret, webUrl } from '../../../util/schema.js';

export const oidcUsersSchema = object({
  ...header,
  issuer: webUrl
    .refine((text) => !/[?#@]/.test(text), 'a URL without user name, query or fragment')
    .describe(
      'The issuer URL, exactly as in the provider’s /.well-known/openid-configuration. It must be https, except on loopback.',
    ),
  clientId: name.describe(
    'The ID of the client that is registered at the provider, with the IdP’s /login/oidc as its redirect URI.',
  ),
  clientSecret: secret.describe('The client’s secret.'),
  scopes: z
    .array(z.string().regex(/^[!#-[\]-~]+$/, 'one scope, without spaces'))
    .default(['openid', 'email', 'profile'])
    .describe('The scopes to request. openid is always added.'),
  attributes: dictionary(name)
    .optional()
    .describe(
      'Maps each user attribute name to a claim. Default: mail, displayName, givenName and sn. The email claim is used only if the provider has verified it.',
    ),
  displayName: name.optional().describe('The label of this source’s button on the login page. Default: its key.'),
  domains: z
    .array(z.string().regex(/^[A-Za-z\d]([A-Za-z\d.-]*[A-Za-z\d])?$/, 'a domain such as example.org'))
    .min(1)
    .optional()
    .describe(
      'Only users with a verified mail address in one of these domains may log in. Default: everyone who has an account at the provider.',
    ),
  plainNameIds: flag(
    'Send a verified address in one of the domains as the NameID without the issuer prefix, although another source is the main one. An SP then treats this user and a main-source user with that address as the same person.',
  ).default(false),
  contextClass: name
    .optional()
    .describe(
      'The AuthnContext class of every login at this provider. Default: the class is derived from the acr and amr claims.',
    ),
  ownReturnUrl: flag(
    'Use /login/oidc/KEY as the redirect URI, so that no other provider of this IdP can obtain this provider’s authorization codes.',
  ).default(false),
}).describe('Users of an OpenID provider, such as Google or Entra ID.');
