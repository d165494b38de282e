/** Who is logged in at an SP: what its `/session` gives. All of it comes from content that met the signature policy. */
export interface SessionView {
  /** The IdP’s entity ID. */
  readonly issuer: string;
  readonly nameId: string | null;
  readonly nameIdFormat: string | null;
  /** Unique at this endpoint. Another tenant’s IdP can give the same one, so store it together with the endpoint’s key. */
  readonly userId: string;
  readonly sessionIndex: string | null;
  readonly attributes: Readonly<Record<string, readonly string[] | undefined>>;
}
