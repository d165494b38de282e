import { z } from 'zod';
import { dictionary, flag, header, name, object, secret, webUrl } from '../../../util/schema.js';

export const oidcUsersSchema = object({
  ...header,
  issuer: webUrl
    .refine((text) => !/[?#@]/.test(text), 'a URL without user name, query or fragment')
    .describe('Exactly as the provider’s /.well-known/openid-configuration has it. Off loopback, it must be https.'),
  clientId: name.describe('The client that is registered there, with the IdP’s /login/oidc as its redirect URI.'),
  clientSecret: secret.describe('Its secret.'),
  scopes: z
    .array(z.string().regex(/^[!#-[\]-~]+$/, 'one scope, without spaces'))
    .default(['openid', 'email', 'profile'])
    .describe('What to ask for. openid is always added.'),
  attributes: dictionary(name)
    .optional()
    .describe(
      'User attribute name to claim. Default: mail, displayName, givenName and sn. The claim email counts only when it is verified.',
    ),
  displayName: name.optional().describe('The name on its button. Default: its key.'),
  domains: z
    .array(z.string().regex(/^[A-Za-z\d]([A-Za-z\d.-]*[A-Za-z\d])?$/, 'a domain such as example.org'))
    .min(1)
    .optional()
    .describe('Lets in only users with a verified address in one of these. Default: everyone with an account there.'),
  plainNameIds: flag(
    'When another source is the main one: send a verified address in domains as the NameID, without the issuer prefix. An SP then treats this user and a main-source user with that address as the same person.',
  ).default(false),
  contextClass: name
    .optional()
    .describe(
      'The AuthnContext class of every login at this provider. Default: only what the claims acr and amr show.',
    ),
  ownReturnUrl: flag(
    'Return to /login/oidc/KEY, so that no other provider of this IdP can obtain this one’s authorization codes.',
  ).default(false),
}).describe('Users of an OpenID provider, such as Google or Entra ID.');
