import type { PasswordQueues } from '../authn/password/queues.js';
import type { AnyEndpoint, Branding, Deployment } from '../config/model.js';
import type { Audit } from '../saml/audit.js';
import { decodePost, decodeRedirect, type InboundMessage, parseMessage } from '../saml/bindings/decode.js';
import { Parameters } from '../saml/bindings/parameters.js';
import { openEnvelope } from '../saml/bindings/soap.js';
import type { AppHooks, RequestContext } from '../saml/context.js';
import type { RouteName } from '../saml/endpoint.js';
import { PAOS_TYPE } from '../sp/ecp.js';
import type { SpEndpoint } from '../sp/endpoint.js';
import type { Store } from '../store/store.js';
import { Checks } from '../util/checks.js';
import { SignetError } from '../util/errors.js';
import { limitExceeded } from '../util/limits.js';
import { Texts } from '../util/texts/texts.js';
import { randomReference } from '../util/tokens.js';
import { WorkBudget } from '../util/work-budget.js';
import { NAMESPACES, type QName } from '../xml/namespaces.js';
import { CookieBrowser } from './cookies.js';
import type { Hooks } from './hook-types.js';
import { appHooksFor } from './hooks.js';
import type { HostRequest, HostResponse } from './host-request.js';
import type { Readiness } from './monitoring/readiness.js';
import type { PageContext } from './pages/errors.js';
import type { Reply } from './reply.js';

export type Handler<E> = (endpoint: E, context: HttpContext) => Reply | Promise<Reply>;
export type Methods<E> = Partial<Record<'GET' | 'POST' | 'ANY', Handler<E>>>;
export type Routes<E> = Partial<Record<RouteName, Methods<E>>>;

/** The long-lived objects that all requests share. */
export interface Resources {
  readonly store: Store;
  readonly readiness: Readiness;
  /** The queues in which password checks wait for their turn. */
  readonly queues: PasswordQueues;
  readonly clock: () => number;
  readonly hooks?: Hooks;
}

/**
 * A form can be this many times as large as the SAML message in it, because of base64, line breaks and URL encoding.
 */
const FORM_GROWTH = 2;
/**
 * The size limit of Signet's own forms. It is also the allowance for the other fields of a form with a SAML message.
 */
const SMALL_FORM_BYTES = 64 * 1024;

/**
 * The state of one HTTP request. The login and logout code sees it as a RequestContext, and the route handlers also use
 * it to read the request's query, form or SAML message.
 */
export class HttpContext implements RequestContext, PageContext {
  readonly checks = new Checks();
  readonly audit: Audit = {};
  /** The ID of this request, as shown on its error page and in the log. */
  readonly reference = randomReference();
  /** Limits the processing that this request can cause. */
  readonly budget: WorkBudget;
  readonly response: HostResponse;
  readonly browser: CookieBrowser;
  /** The hooks of the application that embeds Signet, if it has any. */
  readonly app?: AppHooks;
  readonly store: Store;
  readonly endpoints: ReadonlyMap<string, AnyEndpoint>;
  now: number;
  readonly clock: () => number;
  isAtLoginUrl = false;
  private parsedQuery?: Parameters;
  // A body is read and decoded only once, although both the choice of a service and that service need the message.
  private postedForm?: Promise<Parameters>;
  private decodedMessage?: Promise<InboundMessage>;
  private envelope?: Promise<InboundMessage>;
  private chosenTexts?: Texts;

  constructor(
    readonly request: HostRequest,
    readonly deployment: Deployment,
    readonly resources: Resources,
    endpoint?: AnyEndpoint,
  ) {
    this.response = request.response;
    this.budget = new WorkBudget(deployment.server.limits);
    this.browser = new CookieBrowser(request, deployment.server, (endpoint ?? deployment.server).publicUrl);
    this.app = appHooksFor(resources.hooks, this);
    this.store = resources.store;
    this.endpoints = deployment.endpoints;
    this.clock = resources.clock;
    this.now = this.clock();
  }

  get branding(): Branding {
    return this.deployment.server.branding;
  }

  /** The page texts in the browser's preferred language. */
  get texts(): Texts {
    if (this.chosenTexts) return this.chosenTexts;
    const {
      request,
      deployment: { server },
    } = this;
    const [language = 'en'] = request.languages([...server.texts.keys()]);
    return (this.chosenTexts = server.texts.get(language) ?? new Texts('en', {}));
  }

  /**
   * The query exactly as it was received, because an HTTP-Redirect signature covers those bytes. It is taken from
   * `originalUrl`, because a middleware might have rewritten `request.url`.
   */
  get queryText(): string {
    const { originalUrl: url } = this.request;
    return url.includes('?') ? url.slice(url.indexOf('?') + 1) : '';
  }

  get query(): Parameters {
    return (this.parsedQuery ??= new Parameters(this.queryText));
  }

  /** Reads the body of one of Signet's own forms. */
  async form(): Promise<Parameters> {
    const tooLarge = (): SignetError =>
      new SignetError('LIMIT_EXCEEDED', `A form may have ${SMALL_FORM_BYTES} bytes.`, { fix: 'Send less.' });
    return new Parameters((await this.body(SMALL_FORM_BYTES, tooLarge)).toString());
  }

  /** Reads the query of a GET, or the form of a POST that may contain a SAML message. */
  async browserParameters(): Promise<Parameters> {
    const { limits } = this.deployment.server;
    if (this.request.method !== 'POST') return this.query;
    const tooLarge = (): SignetError => limitExceeded(limits, 'messageBytes');
    const limit = FORM_GROWTH * limits.messageBytes + SMALL_FORM_BYTES;
    return (this.postedForm ??= this.body(limit, tooLarge).then((body) => new Parameters(body.toString())));
  }

  /** Decodes a SAML message in the HTTP-Redirect or HTTP-POST binding. */
  browserMessage(): Promise<InboundMessage> {
    const decode = this.request.method === 'POST' ? decodePost : decodeRedirect;
    return (this.decodedMessage ??= this.browserParameters().then((parameters) =>
      decode(parameters, this.deployment.server.limits, this.budget),
    ));
  }

  /** Decodes a SOAP message. A header block with mustUnderstand is refused unless `understood` lists that block. */
  async soapMessage(understood?: readonly QName[]): Promise<InboundMessage> {
    const { limits } = this.deployment.server;
    this.envelope ??= this.body(limits.messageBytes, () => limitExceeded(limits, 'messageBytes')).then((body) =>
      parseMessage(body, 'SOAP', limits, this.budget),
    );
    return openEnvelope(await this.envelope, understood);
  }

  /** True if the client announces ECP support and the SP has it enabled. */
  wantsEcp({ responseBindings }: SpEndpoint): boolean {
    const { accept = '', paos = '' } = this.request.headers;
    return responseBindings.includes('PAOS') && accept.includes(PAOS_TYPE) && paos.includes(NAMESPACES.ecp);
  }

  private async body(limit: number, tooLarge: () => SignetError): Promise<Buffer> {
    const body = await this.request.body(limit, tooLarge);
    // Expiry checks use `now`. It is updated here, so that a sender cannot get an expired message accepted by starting
    // the request early and sending the body slowly.
    this.now = this.clock();
    return body;
  }
}
