/**
 * The user who is logged in at an SP, as its `/session` route returns it. All of it comes from XML that was signed as
 * the settings for the IdP require.
 *
 * @example
 * app.get('/me', signet.requireLogin('sp'), (request, response) => {
 *   const identity: Identity | undefined = request.identity;
 *   response.json({ mail: identity?.attributes.mail?.[0] });
 * });
 */
export interface SessionView {
  /** The IdP’s entity ID. */
  readonly issuer: string;
  readonly nameId: string | null;
  readonly nameIdFormat: string | null;
  /**
   * The user ID is unique only at this SP endpoint, because the IdP of another endpoint can assert the same ID. Store
   * it together with the endpoint's `key`, which is its name in the configuration.
   */
  readonly userId: string;
  readonly sessionIndex: string | null;
  readonly attributes: Readonly<Record<string, readonly string[] | undefined>>;
}
