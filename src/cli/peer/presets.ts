import { EID_PRESETS } from './eid-presets.js';
import type { Preset, WrittenRule } from './preset.js';

const AWS = 'https://aws.amazon.com/SAML/Attributes';
/**
 * Fragments in the Common Expression Language (CEL) for a group `g` named aws-ACCOUNT-ROLE. In that name, the account's
 * 12 digits start at offset 4, and the role starts at offset 17.
 */
const IS_AWS_GROUP = "g.matches('^aws-[0-9]{12}-[A-Za-z0-9+=.@_-]+$')";
const AWS_ACCOUNT = "'arn:aws:iam::' + g.substring(4, 16)";
/**
 * A CEL expression that turns the user ID into a RoleSessionName. AWS allows 2 to 64 characters from the set in the
 * pattern. Any other character is written as "=" and its UTF-8 in hex, so that it is not lost in CloudTrail. A
 * long ID keeps only its end, because the ID of a user from an upstream IdP can have the form ISSUER!NAME, whose
 * beginning is the same for all of that IdP's users.
 */
const AWS_SESSION_NAME =
  "cel.bind(name, userId.split('').map(c, c.matches('^[A-Za-z0-9_+=,.@-]$') ? c : '=' + bytes(c).hex()).join(''), " +
  "size(name) < 2 ? name + '=' : size(name) > 64 ? name.substring(size(name) - 64) : name)";
const CLAIMS_2005 = 'http://schemas.xmlsoap.org/ws/2005/05/identity/claims';
const CLAIMS_2008 = 'http://schemas.microsoft.com/ws/2008/06/identity/claims';

/** Builds rules that rename attributes. Each key of `table` is a new name, and its value is the original name. */
const renameRules = (table: Record<string, string>): WrittenRule[] =>
  Object.entries(table).map(([name, from]) => ({ name, from }));
const mailAs = (name: string): WrittenRule => ({ name, from: 'mail', mandatory: true });
const userIdAs = (name: string): WrittenRule => ({ name, expression: 'userId' });

const MICROSOFT_CLAIMS = renameRules({
  mail: `${CLAIMS_2005}/emailaddress`,
  givenName: `${CLAIMS_2005}/givenname`,
  sn: `${CLAIMS_2005}/surname`,
  name: `${CLAIMS_2005}/name`,
  roles: `${CLAIMS_2008}/role`,
});
/**
 * Overrides that require a signature on either the Response or the assertion, for an IdP whose admin chooses which of
 * the two is signed.
 */
const EITHER_SIGNATURE = { signatureValidationPolicy: 'required', wantAssertionsSigned: false };

export const PRESETS = {
  aws: {
    role: 'sp',
    name: 'AWS',
    source: 'https://docs.aws.amazon.com/IAM/latest/UserGuide/id_roles_providers_create_saml_assertions.html',
    entityId: 'urn:amazon:webservices',
    acsUrl: () => 'https://signin.aws.amazon.com/saml',
    nameId: { format: 'persistent' },
    attributes: [
      {
        name: `${AWS}/Role`,
        expression: `user.groups.filter(g, ${IS_AWS_GROUP}).map(g, ${AWS_ACCOUNT} + ':role/' + g.substring(17) + ',' + ${AWS_ACCOUNT} + ':saml-provider/signet')`,
      },
      { name: `${AWS}/RoleSessionName`, expression: AWS_SESSION_NAME },
    ],
    accessRule: `user.groups.exists(g, ${IS_AWS_GROUP})`,
    advice:
      'In IAM, add a SAML provider named "signet" from the metadata. A group aws-ACCOUNT-ROLE, such as aws-123456789012-Admin, gives that role.',
  },
  microsoft365: {
    role: 'sp',
    name: 'Microsoft 365',
    source: 'https://learn.microsoft.com/en-us/entra/identity/hybrid/connect/how-to-connect-fed-saml-idp',
    entityId: 'urn:federation:MicrosoftOnline',
    acsUrl: () => 'https://login.microsoftonline.com/login.srf',
    nameId: { format: 'persistent', from: 'immutableId', pairwise: false },
    attributes: [mailAs('IDPEmail')],
    // Microsoft signs its requests with RSA-SHA1, as its metadata says.
    overridesWithKeys: { allowLegacyAlgorithms: ['SHA1'] },
    advice:
      'Each user needs an immutableId that equals their ImmutableID in Entra ID, and a mail that equals their UPN. Federate the domain with the one-line certificate.',
  },
  'google-workspace': {
    role: 'sp',
    name: 'Google Workspace',
    source: 'https://support.google.com/a/answer/6330801',
    nameId: { format: 'emailAddress' },
    attributes: [],
    advice:
      'Each user’s mail must equal their primary address at Google, in the same case. Logins must begin at Google: give --login-url.',
  },
  salesforce: {
    role: 'sp',
    name: 'Salesforce',
    source: 'https://help.salesforce.com/apex/HTViewHelpDoc?id=xcloud.sso_saml_assertion_examples.htm',
    nameId: { format: 'unspecified', from: 'mail' },
    attributes: renameRules({
      'User.Username': 'mail',
      'User.Email': 'mail',
      'User.FirstName': 'givenName',
      'User.LastName': 'sn',
    }),
    advice:
      'Choose the Federation ID, in the NameID, and set it to each user’s mail. To create users at login, add a User.ProfileId to the template.',
  },
  slack: {
    role: 'sp',
    name: 'Slack',
    source: 'https://slack.com/intl/en-gb/help/articles/205168057-Custom-SAML-single-sign-on',
    entityId: 'https://slack.com',
    nameId: { format: 'persistent' },
    attributes: [
      mailAs('User.Email'),
      userIdAs('User.Username'),
      ...renameRules({ first_name: 'givenName', last_name: 'sn' }),
    ],
    advice:
      'The ACS URL is https://WORKSPACE.slack.com/sso/saml. Slack takes the sign-on URL, the issuer and the PEM certificate.',
  },
  github: {
    role: 'sp',
    name: 'GitHub',
    source:
      'https://docs.github.com/en/enterprise-cloud@latest/admin/managing-iam/iam-configuration-reference/saml-configuration-reference',
    acsUrl: (entityId) =>
      /^https:\/\/github\.com\/(orgs|enterprises)\/[\w-]+$/.test(entityId) ? `${entityId}/saml/consume` : undefined,
    nameId: { format: 'persistent' },
    attributes: [userIdAs('username'), ...renameRules({ emails: 'mail', full_name: 'displayName' })],
    advice: 'GitHub takes the sign-on URL, the issuer and the PEM certificate. Choose RSA-SHA256 and SHA256 there.',
  },
  gitlab: {
    role: 'sp',
    name: 'GitLab',
    source: 'https://docs.gitlab.com/user/group/saml_sso/',
    nameId: { format: 'persistent' },
    attributes: [
      mailAs('email'),
      userIdAs('username'),
      ...renameRules({ name: 'displayName', first_name: 'givenName', last_name: 'sn', groups: 'groups' }),
    ],
    advice: 'GitLab takes the sign-on URL and a fingerprint: SHA-256, or SHA-1 in an older release.',
  },
  nextcloud: {
    role: 'sp',
    name: 'Nextcloud',
    source: 'https://github.com/nextcloud/user_saml',
    acsUrl: (entityId) =>
      entityId.endsWith('/user_saml/saml/metadata') ? entityId.replace(/metadata$/, 'acs') : undefined,
    nameId: { format: 'unspecified' },
    attributes: [userIdAs('uid'), { name: 'mail' }, { name: 'displayName' }, { name: 'groups' }],
    advice:
      'In its SSO settings, map the UID to uid, and the rest to mail, displayName and groups. Logins must begin there: give --login-url.',
  },
  entra: {
    role: 'idp',
    name: 'Microsoft Entra ID',
    source: 'https://learn.microsoft.com/en-us/entra/identity-platform/reference-saml-tokens',
    attributes: [
      ...MICROSOFT_CLAIMS,
      ...renameRules({
        displayName: 'http://schemas.microsoft.com/identity/claims/displayname',
        objectId: 'http://schemas.microsoft.com/identity/claims/objectidentifier',
        groups: `${CLAIMS_2008}/groups`,
      }),
    ],
    overrides: { sendScoping: false },
    advice:
      'Groups come only once you add that claim, as object IDs. A user with more than 150 is refused, so send only the groups that are assigned to the application.',
  },
  okta: {
    role: 'idp',
    name: 'Okta',
    source: 'https://help.okta.com/en-us/Content/Topics/Apps/aiw-saml-reference.htm',
    attributes: [],
    overrides: { ...EITHER_SIGNATURE, requestBinding: 'POST' },
    advice:
      'Add attribute statements there under the names that you want here. For logout, upload the PEM certificate.',
  },
  google: {
    role: 'idp',
    name: 'Google',
    source: 'https://support.google.com/a/answer/6087519',
    attributes: [],
    overrides: EITHER_SIGNATURE,
    advice: 'Map attributes there under the names that you want here. Google needs an https ACS URL.',
  },
  adfs: {
    role: 'idp',
    name: 'AD FS',
    source: 'https://learn.microsoft.com/en-us/windows-server/identity/ad-fs/technical-reference/the-role-of-claims',
    attributes: [
      ...MICROSOFT_CLAIMS,
      ...renameRules({ upn: `${CLAIMS_2005}/upn`, groups: 'http://schemas.xmlsoap.org/claims/Group' }),
    ],
    overrides: { ...EITHER_SIGNATURE, sendScoping: false },
    advice:
      'Add a relying party trust from the metadata URL, with claim rules that issue a Name ID and the claims that you need.',
  },
  ...EID_PRESETS,
} satisfies Record<string, Preset>;
