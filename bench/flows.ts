import type { Login } from '../src/authn/session.js';
import { loadOnce } from '../src/config/runtime/load-once.js';
import type { IdpEndpoint } from '../src/idp/endpoint.js';
import { grantFor } from '../src/idp/sso/authorize.js';
import { planLogin } from '../src/idp/sso/plan.js';
import { buildLoginResponse } from '../src/idp/sso/response.js';
import { decodePost } from '../src/saml/bindings/decode.js';
import { Parameters } from '../src/saml/bindings/parameters.js';
import type { Browser, RequestContext } from '../src/saml/context.js';
import { encodeForBrowser } from '../src/saml/outbound/messages.js';
import { receiveResponse } from '../src/sp/acs/consume.js';
import type { SpEndpoint } from '../src/sp/endpoint.js';
import { beginLogin } from '../src/sp/login.js';
import { MemoryStore } from '../src/store/memory/store.js';
import { Checks } from '../src/util/checks.js';
import { digestOf } from '../src/util/tokens.js';
import { WorkBudget } from '../src/util/work-budget.js';
import { configure, type Variant } from './fixture.js';
import { upTo } from './measure.js';

const browser: Browser = {
  address: '127.0.0.1',
  isNavigating: false,
  languages: [],
  description: '',
  cookie: () => undefined,
  setCookie: () => undefined,
  browserToken: (purpose) => digestOf('secret', purpose),
  isTokenOfThisBrowser: (purpose, proof) => digestOf('secret', purpose) === proof,
};

/** Calls Signet's IdP and SP code directly, without HTTP. */
export class Flows {
  private readonly store: MemoryStore;

  private constructor(
    private readonly idp: IdpEndpoint,
    private readonly sp: SpEndpoint,
    private readonly login: Login,
  ) {
    this.store = new MemoryStore(sp.limits, Date.now);
  }

  static async create(variant: Variant = {}): Promise<Flows> {
    const now = Date.now();
    const { deployment, findings } = await loadOnce({ directory: configure(variant), environment: {}, now });
    const idp = deployment.endpoints.get('idp:idp');
    const sp = deployment.endpoints.get('sp:sp');
    const user = idp?.role === 'idp' ? await idp.users.find('user0') : undefined;
    if (idp?.role !== 'idp' || sp?.role !== 'sp' || !user || findings.problems.length > 0)
      throw new Error(JSON.stringify(findings.problems));
    const data = { instant: now, contextClass: idp.passwordContext };
    return new Flows(idp, sp, {
      user,
      session: {
        id: 'session',
        endpointId: idp.id,
        userId: user.id,
        secretHash: '',
        expiresAt: now + 3_600_000,
        quotaOwner: user.id,
        data,
      },
    });
  }

  /** Issues a Response to the given request ID, and returns it in base64. */
  async issue(requestId = '_request'): Promise<string> {
    const { idp, sp, login } = this;
    const context = this.exchange();
    const plan = planLogin(idp, { sp: sp.entityId, consumerUrl: sp.urls.assertionConsumer, requestId }, context);
    const response = await buildLoginResponse(
      idp,
      plan,
      login,
      grantFor(idp, plan, login, context.checks),
      context.now,
    );
    const delivery = await encodeForBrowser(response, 'POST', idp, plan.peer);
    return (delivery.kind === 'post' && delivery.fields.SAMLResponse) || '';
  }

  /** Issues new Responses, each of which answers an outstanding AuthnRequest of the SP. */
  async responses(count: number): Promise<string[]> {
    const issueOne = async (): Promise<string> => {
      const request = await beginLogin(this.sp, { location: { url: '', parameters: {} } }, this.exchange());
      return this.issue(request.kind === 'redirect' ? (new URL(request.url).searchParams.get('RelayState') ?? '') : '');
    };
    return Promise.all(upTo(count).map(issueOne));
  }

  /** Consumes a posted Response with every check, and creates a session. Throws if the Response is rejected. */
  async consume(formBody: string): Promise<void> {
    const context = this.exchange();
    await receiveResponse(this.sp, decodePost(new Parameters(formBody), this.sp.limits, context.budget), context);
    if (context.audit.events?.[0]?.event !== 'login') throw new Error('Signet let nobody in.');
  }

  private exchange(): RequestContext {
    return {
      now: Date.now(),
      clock: Date.now,
      checks: new Checks(),
      audit: {},
      budget: new WorkBudget(this.sp.limits),
      store: this.store,
      browser,
      endpoints: new Map(),
      reference: '',
    };
  }
}

export const formBodyOf = (samlResponse: string): string =>
  Buffer.from(`SAMLResponse=${encodeURIComponent(samlResponse)}`).toString();
