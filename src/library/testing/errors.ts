/**
 * A login through a test IdP that did not succeed.
 *
 * @example
 * const failure: unknown = await createTestIdp().logIn('http://127.0.0.1:3000/private', 'mallory').catch((error) => error);
 * if (failure instanceof TestLoginError) console.log(failure.code, failure.status);
 */
export class TestLoginError extends Error {
  override readonly name = 'TestLoginError';
  /** Signet's error code, such as ACCESS_DENIED, if the page shows one or the IdP refused the request. */
  readonly code?: string;
  /** The HTTP status of the application's last response. */
  readonly status?: number;
  /** The ID under which the application's log has the details, if the page shows one. */
  readonly reference?: string;

  constructor(message: string, details: { code?: string; status?: number; reference?: string; cause?: unknown } = {}) {
    super(message, details);
    this.code = details.code;
    this.status = details.status;
    this.reference = details.reference;
  }
}
