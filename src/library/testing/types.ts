/**
 * The user whom a test IdP asserts. Give either `id` or `nameId`.
 *
 * @example
 * const user: TestUser = { id: 'alice', attributes: { mail: 'alice@example.org', groups: ['staff', 'admins'] } };
 */
export interface TestUser {
  /** The value of the NameID, unless the SP asks for a transient one. */
  readonly id?: string;
  /** Another name for `id`. */
  readonly nameId?: string;
  /** The NameID's format, as a short name or a URI. Default: the format that the SP asks for, or else unspecified. */
  readonly nameIdFormat?: string;
  /** The attributes, which are sent under exactly these names. Those that are null or undefined are left out. */
  readonly attributes?: Readonly<Record<string, string | readonly string[] | null | undefined>>;
  /** The AuthnContext class of the login. Default: the first that the SP asks for, or PasswordProtectedTransport. */
  readonly contextClass?: string;
}

/**
 * How `logIn` reaches the application.
 *
 * @example
 * const options: TestLoginOptions = { server: 'http://127.0.0.1:3000' };
 */
export interface TestLoginOptions {
  /** The origin that receives every request, whichever host the request names. Default: that of the first URL. */
  readonly server?: string | URL;
  /** A Fetch API handler that receives every request, in place of a socket. An undefined result counts as 404. */
  readonly fetch?: (request: Request) => Response | undefined | Promise<Response | undefined>;
  /** The cookies that the browser already has, as a Cookie header. */
  readonly cookies?: string;
  /** Headers to add to every request. */
  readonly headers?: Readonly<Record<string, string>>;
}

/**
 * The options of `createTestIdp`. Those that `logIn` also takes are its defaults.
 *
 * @example
 * const options: TestIdpOptions = { entityId: 'https://idp.example.org', scopes: ['example.org'] };
 */
export interface TestIdpOptions extends TestLoginOptions {
  /** The IdP's entity ID. Default: a random one, so that several test IdPs differ. */
  readonly entityId?: string;
  /** The domains that the metadata lists as shibmd:Scope, for scoped attributes such as eduPersonPrincipalName. */
  readonly scopes?: readonly string[];
}

/**
 * An IdP for an application's tests. It listens nowhere. Its methods do not use `this`.
 *
 * @example
 * const idp: TestIdp = createTestIdp();
 * const cookie = await idp.logIn('http://127.0.0.1:3000/private', 'alice');
 */
export interface TestIdp {
  readonly entityId: string;
  /** The IdP's metadata, for the `xml` of a SamlMetadata object or of a tenant. */
  readonly metadata: string;
  /**
   * Opens `url` as a browser would, answers the AuthnRequest for `user`, and resolves to the browser's cookies as the
   * value of a Cookie header. Rejects with a `TestLoginError` if the login fails. A string is short for `{ id }`.
   */
  logIn(this: void, url: string | URL, user: string | TestUser, options?: TestLoginOptions): Promise<string>;
  /** Waits for the logins in progress, and refuses any further one. */
  close(this: void): Promise<void>;
}
