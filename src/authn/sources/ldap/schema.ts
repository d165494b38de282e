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
    .describe('The URL of the directory server, or a list of replicas, which are tried in turn.'),
  activeDirectory: flag(
    'Use Active Directory’s defaults for searchFilter, userIdAttribute, attributes and groups.',
  ).default(false),
  startTls: flag(
    'Upgrade an ldap:// connection to TLS before anything is sent. Unless the server is on loopback, either this or ldaps:// is required.',
  ).default(false),
  caCertificateFile: file
    .optional()
    .describe('The CAs to trust for the server’s TLS certificate. Default: those built into Node.'),
  bindDn: name.optional().describe('The DN of the account with which Signet searches. Default: an anonymous search.'),
  bindPassword: secret.optional().describe('The password for bindDn.'),
  searchBase: name.describe('The subtree that holds the users.'),
  searchFilter: filter
    .optional()
    .describe(
      'The filter that finds the user by the entered name. A user that it does not match cannot log in. Default: (uid={username}).',
    ),
  userIdAttribute: ldapAttribute
    .optional()
    .describe('The attribute that holds the user ID. It must be unique. Default: uid.'),
  attributes: dictionary(ldapAttribute)
    .optional()
    .describe(
      'Maps each user attribute name to a directory attribute. Default: mail, givenName, sn and cn, under their own names.',
    ),
  groups: object({
    attribute: name.default(DEFAULT_GROUPS.attribute).describe('The user attribute that gets the group names.'),
    searchBase: name
      .optional()
      .describe(
        'The subtree that holds the groups. Default: no search; the group names are read from the user’s memberOf.',
      ),
    searchFilter: filter
      .default(DEFAULT_GROUPS.searchFilter)
      .describe('The filter that finds the user’s groups. It must contain {dn} or {username}.'),
    nameAttribute: ldapAttribute.default(DEFAULT_GROUPS.nameAttribute).describe('The attribute with a group’s name.'),
    nested: flag(
      'Also add the groups that contain the user’s groups, and the primary group. Default: true for Active Directory’s users, unless searchFilter is changed.',
    ).optional(),
    securityOnly: flag(
      'Leave out Active Directory’s distribution lists, and the groups that are reached only through one. Default: false.',
    ).optional(),
  })
    .optional()
    .describe('How to read the user’s groups.'),
  timeoutSeconds: seconds.max(300).default(5).describe('The time limit for one login or lookup at one server.'),
}).describe('Users in an LDAP directory or Active Directory.');
