import { z } from 'zod';
import { dictionary, file, flag, header, name, object, seconds, secret } from '../../../util/schema.js';
import { DEFAULT_GROUPS } from './options.js';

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
