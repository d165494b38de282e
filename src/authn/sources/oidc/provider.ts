import * as client from 'openid-client';
import type { ErrorCode } from '../../../util/error-codes.js';
import { messageOf, SignetError, withErrorCode } from '../../../util/errors.js';
import { download } from '../../../util/http-client/download.js';
import { isHttpsOrLoopback } from '../../../util/urls.js';
import type { AuthnEndpoint } from '../../endpoint.js';
import type { OidcOptions } from './source.js';
import { GOOGLE_ISSUER } from './vendors.js';

/**
 * The `claims` parameter that asks when and how the user logged in. Without `auth_time`, an old login at the provider
 * would look like a new one. Without `amr`, Signet might not learn that a second factor was used.
 */
const SESSION_CLAIMS = JSON.stringify({ id_token: { auth_time: { essential: true }, amr: { essential: true } } });
const DISCOVERY_CACHE_MS = 3_600_000;
/**
 * A failed discovery is cached briefly, so that anonymous visitors cannot make Signet flood a provider that is down.
 */
const FAILURE_CACHE_MS = 2000;

export type Claims = Readonly<Record<string, unknown>>;

/** The values that bind a callback to the authorization request that Signet made. */
export interface AuthorizationSecrets {
  readonly state: string;
  readonly nonce: string;
  /** The PKCE code verifier. */
  readonly verifier: string;
}

/** Returns an error and its chain of causes. The library wraps errors, and the innermost is the most informative. */
function causesOf(thrown: unknown): Error[] {
  return thrown instanceof Error ? [thrown, ...causesOf(thrown.cause)] : [];
}

function toSignetError(thrown: unknown, code: ErrorCode, issuer: string): SignetError {
  const causes = causesOf(thrown);
  const signetError = causes.find((cause) => cause instanceof SignetError);
  if (signetError) return signetError;
  const { error, error_description: description } = thrown as { error?: string; error_description?: string };
  const reason = error ? [error, description].filter(Boolean).join(': ') : messageOf(causes.at(-1) ?? thrown);
  if (!(thrown instanceof client.AuthorizationResponseError)) return new SignetError(code, `${issuer}: ${reason}.`);
  const needsInteraction = /^(login|interaction|consent|account_selection)_required$/.test(thrown.error);
  const refusalCode =
    thrown.error === 'unmet_authentication_requirements' ? 'AUTHN_CONTEXT_UNAVAILABLE' : 'STATUS_NOT_SUCCESS';
  return new SignetError(needsInteraction ? 'PASSIVE_LOGIN_IMPOSSIBLE' : refusalCode, `${issuer} answered ${reason}.`);
}

/**
 * Makes the library use Signet's HTTP client, which applies the proxy settings and limits, and follows no redirects.
 */
function fetchFor({ limits, proxies }: AuthnEndpoint): client.CustomFetch {
  return async (address, { headers, body }) => {
    const url = new URL(address);
    const signal = AbortSignal.timeout(limits.oidcSeconds * 1000);
    try {
      if (!isHttpsOrLoopback(url)) throw new Error('it is neither https nor on loopback');
      const form = body instanceof URLSearchParams ? body.toString() : undefined;
      const answer = await download(url, { headers, body: form, signal, limits, sizeLimit: 'messageBytes', proxies });
      if (answer.status >= 500) throw new Error(`it answered HTTP ${answer.status}`);
      return new Response(new Uint8Array(answer.body), {
        status: answer.status,
        headers: { 'content-type': answer.headers['content-type'] ?? '' },
      });
    } catch (thrown) {
      const cause = signal.aborted ? `no answer within limits.oidcSeconds (${limits.oidcSeconds})` : messageOf(thrown);
      throw new SignetError('USER_SOURCE_UNAVAILABLE', `${url.origin}${url.pathname}: ${cause}.`, {
        fix: 'Check the issuer, and that this server can reach it.',
      });
    }
  };
}

/**
 * Authenticates with client_secret_basic, unless the provider's list of supported methods omits it. The header is built
 * here, because the library's implementation also escapes "-", "." and "_", which some providers do not decode.
 */
function clientAuthentication({ clientId, clientSecret }: OidcOptions): client.ClientAuth {
  return (server, clientMetadata, body, headers) => {
    if (server.token_endpoint_auth_methods_supported?.includes('client_secret_basic') === false)
      return client.ClientSecretPost(clientSecret)(server, clientMetadata, body, headers);
    headers.set(
      'authorization',
      `Basic ${btoa(`${encodeURIComponent(clientId)}:${encodeURIComponent(clientSecret)}`)}`,
    );
  };
}

async function discover(idp: AuthnEndpoint, options: OidcOptions): Promise<client.Configuration> {
  const { issuer, clientId } = options;
  // `execute` lists the library's optional behaviours. The "non-repudiation checks" verify the ID token's signature,
  // where the library would otherwise trust the TLS channel alone. `fetchFor` limits plain HTTP to loopback.
  const execute = [
    client.enableNonRepudiationChecks,
    ...(issuer.startsWith('http:') ? [client.allowInsecureRequests] : []),
  ];
  const discoveryUrl = new URL(`${issuer.replace(/\/$/, '')}/.well-known/openid-configuration`);
  const configuration = await client
    .discovery(
      discoveryUrl,
      clientId,
      { [client.clockTolerance]: idp.clockSkewSeconds },
      clientAuthentication(options),
      {
        execute,
        [client.customFetch]: fetchFor(idp),
      },
    )
    .catch((thrown: unknown) => Promise.reject(toSignetError(thrown, 'USER_SOURCE_UNAVAILABLE', discoveryUrl.href)));
  const reportedIssuer = configuration.serverMetadata().issuer;
  if (reportedIssuer === issuer) return configuration;
  throw new SignetError('USER_SOURCE_UNAVAILABLE', 'The provider gives another issuer than the configured one.', {
    expected: issuer,
    received: reportedIssuer,
    fix: 'Write the issuer exactly as the provider does. For Entra ID, name your tenant in it, not "common".',
  });
}

/** One IdP endpoint's client for one OpenID provider. */
export class Provider {
  private discovery?: { readonly configuration: Promise<client.Configuration>; until: number };

  constructor(
    private readonly idp: AuthnEndpoint,
    private readonly options: OidcOptions,
    private readonly returnUrl: string,
  ) {}

  /** `needsSessionClaims` is true if the ID token must say when or how the user logged in. */
  async authorizationUrl(
    { state, nonce, verifier }: AuthorizationSecrets,
    extraParameters: Record<string, string | undefined>,
    needsSessionClaims: boolean,
  ): Promise<string> {
    const configuration = await this.configuration();
    // Google and Entra ID accept the claims parameter but omit `claims_parameter_supported`. If that field is missing,
    // Google always gets the parameter, and other providers get the parameter only when the login needs the claims.
    const asksForClaims =
      configuration.serverMetadata().claims_parameter_supported ??
      (needsSessionClaims || this.options.issuer === GOOGLE_ISSUER);
    const parameters = {
      ...Object.fromEntries(Object.entries(extraParameters).filter(([, value]) => value)),
      ...(asksForClaims && { claims: SESSION_CLAIMS }),
      redirect_uri: this.returnUrl,
      scope: this.options.scopes.join(' '),
      state,
      nonce,
      code_challenge: await client.calculatePKCECodeChallenge(verifier),
      code_challenge_method: 'S256',
    };
    return withErrorCode(
      'USER_SOURCE_UNAVAILABLE',
      this.options.issuer,
      () => client.buildAuthorizationUrl(configuration, parameters).href,
    );
  }

  /**
   * Redeems the authorization code, and returns the verified ID token's claims. It also calls UserInfo if the token
   * lacks one of the `wantedClaims`.
   */
  async redeem(
    query: string,
    { state, nonce, verifier }: AuthorizationSecrets,
    wantedClaims: readonly string[],
  ): Promise<{ token: client.IDToken; userInfo?: Claims }> {
    const configuration = await this.configuration();
    try {
      const checks = { expectedState: state, expectedNonce: nonce, pkceCodeVerifier: verifier, idTokenExpected: true };
      const answer = await client.authorizationCodeGrant(configuration, new URL(`${this.returnUrl}?${query}`), checks);
      const token = answer.claims();
      if (!token) throw new Error('there is no ID token');
      const needsUserInfo =
        configuration.serverMetadata().userinfo_endpoint && wantedClaims.some((claim) => !Object.hasOwn(token, claim));
      return {
        token,
        userInfo: needsUserInfo ? await client.fetchUserInfo(configuration, answer.access_token, token.sub) : undefined,
      };
    } catch (thrown) {
      throw toSignetError(thrown, 'OIDC_RESPONSE_INVALID', this.options.issuer);
    }
  }

  /**
   * Returns the provider's discovered configuration, which is cached. Discovery waits until the first login, so that a
   * provider that is down affects neither Signet's startup nor the other sources.
   */
  private configuration(): Promise<client.Configuration> {
    if (!this.discovery || performance.now() > this.discovery.until) {
      const discovery = {
        configuration: discover(this.idp, this.options),
        until: performance.now() + DISCOVERY_CACHE_MS,
      };
      discovery.configuration.catch(() => (discovery.until = performance.now() + FAILURE_CACHE_MS));
      this.discovery = discovery;
    }
    return this.discovery.configuration;
  }
}
