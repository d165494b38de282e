export interface GroupOptions {
  /** The user attribute in which Signet puts the group names. */
  readonly attribute: string;
  /** The subtree in which groups are searched for. Without it, they are read from the user's `memberOf`. */
  readonly searchBase?: string;
  readonly searchFilter: string;
  readonly nameAttribute: string;
  /**
   * Whether the groups that contain the user's groups are included. The default is true for an Active Directory user,
   * unless the admin has changed the groups' `searchFilter`.
   */
  readonly nested?: boolean;
  /** Excludes Active Directory's distribution lists, and the groups that are reached only through such a list. */
  readonly securityOnly?: boolean;
}

export interface LdapOptions {
  /** The URLs of replicas of one directory. */
  readonly urls: readonly string[];
  readonly startTls: boolean;
  /** PEM certificates to trust instead of the system's. */
  readonly ca?: string;
  /** The account with which Signet searches. Without it, searches are anonymous. */
  readonly bind?: { readonly dn: string; readonly password: string };
  readonly activeDirectory: boolean;
  readonly searchBase: string;
  readonly searchFilter: string;
  readonly userIdAttribute: string;
  /** Maps Signet's attribute names to the directory's. */
  readonly attributes: Readonly<Record<string, string>>;
  readonly groups?: GroupOptions;
  readonly timeoutSeconds: number;
}

export const DEFAULT_GROUPS = { attribute: 'groups', searchFilter: '(member={dn})', nameAttribute: 'cn' };

type Defaults = Pick<LdapOptions, 'searchFilter' | 'userIdAttribute' | 'attributes' | 'groups'>;

const sameNames = (...names: string[]): Record<string, string> => Object.fromEntries(names.map((name) => [name, name]));

export const LDAP_DEFAULTS: Defaults = {
  searchFilter: '(uid={username})',
  userIdAttribute: 'uid',
  attributes: sameNames('mail', 'givenName', 'sn', 'cn'),
};

export const ACTIVE_DIRECTORY_DEFAULTS: Defaults = {
  searchFilter:
    '(&(objectCategory=person)(objectClass=user)(|(sAMAccountName={username})(userPrincipalName={username})(mail={username})))',
  userIdAttribute: 'sAMAccountName',
  attributes: sameNames('mail', 'givenName', 'sn', 'cn', 'displayName', 'userPrincipalName', 'objectGUID'),
  groups: DEFAULT_GROUPS,
};
