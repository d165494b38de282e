import { z } from 'zod';
import { parseHash } from '../../authn/sources/file/password-hash.js';
import { DEFAULT_GROUPS } from '../../authn/sources/ldap/options.js';
import {
  dictionary,
  file,
  flag,
  header,
  name,
  object,
  path,
  reference,
  seconds,
  secret,
  webUrl,
  xmlText,
} from '../../util/schema.js';

export const keystoreSchema = object({
  ...header,
  file: file.optional().describe('A PKCS#12 file.'),
  privateKey: secret
    .optional()
    .describe(
      'In place of file: one key as PEM, which every alias names. keystorePassword is its password, if it has one.',
    ),
  pkcs11: object({
    library: path.describe('The path of the vendor’s PKCS#11 library.'),
    tokenLabel: name.describe('The token’s label.'),
  })
    .optional()
    .describe('In place of file: an HSM. keystorePassword is the PIN, and an alias is a label.'),
  certificateFile: file
    .optional()
    .describe('The certificate of privateKey, with any chain; or those that a token lacks.'),
}).describe('Keys and certificates.');

export const appUsersSchema = object({
  ...header,
  loginUrl: name
    .refine(
      (text) => /^(https?:\/\/|\/(?![/\\]))[^\s#]*$/i.test(text),
      'a path, or an http or https URL, without a fragment',
    )
    .optional()
    .describe(
      'For users from the application’s session: its login page, which is to send the user on to the parameter returnTo.',
    ),
  contextClass: name
    .optional()
    .describe('For those users: the AuthnContext class of the application’s login. Default: unspecified.'),
}).describe(
  'The users of an application that embeds Signet. It gives their functions to createSignet, under this key.',
);

export const fileUsersSchema = object({
  ...header,
  file: file.describe('A users file, as signet user add writes it.'),
}).describe('Users in a JSON file.');

const ldapAttribute = z.string().regex(/^[A-Za-z\d][\w.;-]*$/, 'an LDAP attribute name');
const filter = z
  .string()
  .regex(/^\(.*\{(username|dn)\}.*\)$/, 'an LDAP filter in parentheses, with a placeholder such as {username}');

const ldapUrl = z
  .string()
  .refine(
    (text) => /^ldaps?:\/\/[^/@\s]+\/?$/.test(text) && URL.canParse(text),
    'an ldap:// or ldaps:// URL with only a host and port',
  );

export const ldapUsersSchema = object({
  ...header,
  url: z
    .union([ldapUrl, z.array(ldapUrl).min(1)], {
      error: 'an ldap:// or ldaps:// URL with only a host and port, or a list of them',
    })
    .describe('The directory, or a list of its replicas, which are tried in turn.'),
  activeDirectory: flag(
    'Take the defaults that suit Active Directory, for searchFilter, userIdAttribute, attributes and groups.',
  ).default(false),
  startTls: flag(
    'Upgrade an ldap:// connection before anything is sent. Off loopback, this or ldaps:// is required.',
  ).default(false),
  caCertificateFile: file.optional().describe('The CAs to trust for its certificate. Default: those built into Node.'),
  bindDn: name.optional().describe('The account that searches. Default: anonymous.'),
  bindPassword: secret.optional().describe('Its password.'),
  searchBase: name.describe('The subtree that holds the users.'),
  searchFilter: filter
    .optional()
    .describe(
      'The filter that finds the user by the entered name. A user that it does not match cannot log in. Default: (uid={username}).',
    ),
  userIdAttribute: ldapAttribute.optional().describe('The attribute with the user’s one name. Default: uid.'),
  attributes: dictionary(ldapAttribute)
    .optional()
    .describe(
      'User attribute name to directory attribute. Default: mail, givenName, sn and cn, under their own names.',
    ),
  groups: object({
    attribute: name.default(DEFAULT_GROUPS.attribute).describe('The user attribute that gets the group names.'),
    searchBase: name
      .optional()
      .describe('The subtree that holds the groups. Default: the names in memberOf are taken.'),
    searchFilter: filter
      .default(DEFAULT_GROUPS.searchFilter)
      .describe('Finds the user’s groups, by {dn} or {username}.'),
    nameAttribute: ldapAttribute.default(DEFAULT_GROUPS.nameAttribute).describe('The attribute with a group’s name.'),
    nested: flag(
      'Add the groups that those are in, and the primary group. Default: for Active Directory’s users, unless searchFilter is changed.',
    ).optional(),
    securityOnly: flag(
      'Leave out Active Directory’s distribution lists, and the groups that are reached only through one. Default: false.',
    ).optional(),
  })
    .optional()
    .describe('Reads the user’s groups.'),
  timeoutSeconds: seconds.max(300).default(5).describe('The time for one login or look-up at one server.'),
}).describe('Users in an LDAP directory or Active Directory.');

export const samlUsersSchema = object({
  ...header,
  endpointId: reference.describe('An SP of this server.'),
  displayName: name.optional().describe('The name on its button, beside other sources. Default: its key.'),
}).describe('Users of upstream IdPs, who log in through an SP of this server. It makes an IdP a broker.');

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

const values = z.union([xmlText.transform((value) => [value]), z.array(xmlText)], {
  error: 'a string or a list of strings, without control characters',
});

export const usersFileSchema = object({
  version: z.literal(1).default(1),
  users: z.array(
    object({
      name: name.refine((text) => text === text.trim(), 'a name with no white space around it'),
      id: name.optional(),
      passwordHash: z.string().transform((text, { issues }) => {
        const hash = parseHash(text);
        if (!hash) issues.push({ code: 'custom', input: text, message: 'a scrypt hash, as signet user add writes it' });
        return hash ?? z.NEVER;
      }),
      attributes: dictionary(values).default({}),
      demo: z.boolean().default(false),
    }),
  ),
});
