import { COST } from '../base/work-budget.js';
import type { IdpEndpoint } from '../config/model.js';
import { SignetError } from '../errors.js';
import type { Template } from '../peers/templates.js';
import { classMeeting, readRequestedContext } from '../saml/parts/authn-context.js';
import { SENDER_VOUCHES } from '../saml/parts/confirmation.js';
import type { Inbound } from '../saml/bindings/inbound.js';
import type { Exchange } from '../saml/exchange.js';
import type { Message } from '../saml/inbound/message.js';
import type { NameId } from '../saml/parts/name-id.js';
import { encryptionPlanFor } from '../saml/outbound/protection.js';
import type { QueryKind } from '../saml/inbound/signature-policy.js';
import { serveSoap, type SoapReply } from '../saml/inbound/soap-service.js';
import { SUCCESS } from '../saml/parts/status.js';
import { participantsOf } from '../sessions/participants.js';
import { sessionsOfUser } from '../sessions/sessions.js';
import type { Store } from '../store/store.js';
import { isAbout } from '../users/source.js';
import { type Content, element } from '../xml/build.js';
import {
  attribute,
  children,
  type Element,
  requiredAttribute,
  requiredChild,
  textOf,
  trimmedText,
} from '../xml/dom.js';
import { Encryptor } from '../xmlsec/encrypt.js';
import { type AssertionOrder, attributeStatement, authnStatement, makeAssertion } from './assertion.js';
import { isPermitted } from './authorization.js';
import { Agreement, disclosureOf } from './consent.js';
import { perSession } from './name-ids.js';
import { requireTemplate } from './plan.js';
import { release, type Released } from './release.js';
import { everyServiceOf, requestedRules, serviceOf } from './requested.js';
import { areCredentialsCurrent, type Authentication, type Subject } from './session.js';
import { resolveSubject } from './subjects.js';

interface Query extends Subject {
  readonly idp: IdpEndpoint;
  readonly message: Message;
  readonly template: Template;
}

/** No statements means Success without an assertion (SAML core 3.3.4). */
interface Answer {
  readonly statements: Content;
  readonly encryptor?: Encryptor;
}

/** The default of SAML core 8.1.2. The schema demands a namespace on each Action. */
const ACTION_NAMESPACE = 'urn:oasis:names:tc:SAML:1.0:action:rwedc-negation';

/** SAML core 3.3.2.3: naming no attribute asks for all, and naming no value asks for all of its values. */
function narrow(released: Released[], asked: readonly Element[]): Released[] {
  if (asked.length === 0) return released;
  return released.flatMap(({ rule, values }) => {
    const matching = asked
      .filter((node) => requiredAttribute(node, 'Name') === rule.name)
      .map((node) => children(node, 'saml:AttributeValue').map(textOf));
    const wanted = new Set(matching.flat());
    const kept = matching.some(({ length }) => length === 0) ? values : values.filter((value) => wanted.has(value));
    return kept.length > 0 ? [{ rule, values: kept }] : [];
  });
}

/** Nobody is there to be asked, so a query gets only what the user has agreed to before. */
async function agreedIn(
  released: Released[],
  { idp, message, template, user }: Query,
  store: Store,
): Promise<Released[]> {
  if (!template.askConsent) return released;
  const agreement = await Agreement.between(idp, message.peer, user, store);
  return released.filter((one) => agreement.covers(disclosureOf(one)));
}

async function answerAttributeQuery(query: Query, { now, store, budget }: Exchange): Promise<Answer> {
  const {
    idp,
    message: { peer, root },
    template,
  } = query;
  const asked = template.askConsent ? serviceOf(peer, undefined) : everyServiceOf(peer);
  const all = release(idp, { peer, template, rules: requestedRules(template, peer, asked), budget }, query);
  const named = children(root, 'saml:Attribute');
  budget.spend(all.length * named.length * COST.comparison, 'matching the queried attributes');
  const released = narrow(await agreedIn(all, query, store), named);
  const whole = peer.settings.encryptAttributeStatements;
  const encryptor =
    whole || released.some(({ rule }) => rule.encrypt) ? new Encryptor(encryptionPlanFor(peer, now)) : undefined;
  return { statements: attributeStatement(idp, peer, released, encryptor), encryptor: whole ? encryptor : undefined };
}

async function answerAuthnQuery({ idp, message: { peer, root }, user }: Query, exchange: Exchange): Promise<Answer> {
  const { store } = exchange;
  const [index, requested] = [attribute(root, 'SessionIndex'), readRequestedContext(root)];
  const statements = [];
  const comparisons = (requested?.declarations ?? requested?.classes ?? []).length;
  for (const session of await sessionsOfUser<Authentication>(idp, user.id, store)) {
    exchange.budget.spend(comparisons * COST.comparison, 'comparing authentication contexts');
    const contextClass = isAbout(session, user) && classMeeting(requested, session.data);
    if (!contextClass || (index !== undefined && index !== perSession('index', session, peer.entityId))) continue;
    if (!(await areCredentialsCurrent(idp, session, user, exchange))) continue;
    const takesPart = (await participantsOf(store, session.id)).some(
      (participant) => participant.peer === peer.entityId,
    );
    if (takesPart || peer.rules.allowQueriesForAnyUser)
      statements.push(authnStatement(session, peer.entityId, contextClass));
  }
  return { statements: statements.length > 0 && statements };
}

function answerAuthzQuery({ idp, message: { root }, user }: Query, { checks }: Exchange): Answer {
  const [resource, actions] = [attribute(root, 'Resource'), children(root, 'saml:Action')];
  if (resource === undefined || actions.length === 0)
    throw new SignetError('MESSAGE_INVALID', 'An AuthzDecisionQuery needs a Resource and an Action.');
  const decision = isPermitted(idp.authorizationRules, resource, actions.map(trimmedText), user.attributes)
    ? 'Permit'
    : 'Deny';
  checks.pass('Decision', decision);
  const echoed = actions.map((action) =>
    element('saml:Action', { Namespace: attribute(action, 'Namespace') ?? ACTION_NAMESPACE }, textOf(action)),
  );
  return { statements: element('saml:AuthzDecisionStatement', { Resource: resource, Decision: decision }, echoed) };
}

const ANSWERS: Record<QueryKind, (query: Query, exchange: Exchange) => Answer | Promise<Answer>> = {
  AttributeQuery: answerAttributeQuery,
  AuthnQuery: answerAuthnQuery,
  AuthzDecisionQuery: answerAuthzQuery,
};

export async function queriedNameId(message: Message): Promise<NameId> {
  const nameId = await message.nameIdIn(requiredChild(message.root, 'saml:Subject'), message.signed);
  if (!nameId) throw new SignetError('MESSAGE_INVALID', 'The query’s Subject has no NameID.');
  return nameId;
}

export function answerQuery(
  idp: IdpEndpoint,
  kind: QueryKind,
  inbound: Inbound,
  exchange: Exchange,
): Promise<SoapReply> {
  exchange.audit.event = 'query';
  return serveSoap(idp, inbound, kind, exchange, async (message) => {
    const { peer } = message;
    const { login, query } = peer.templates ?? {};
    const template = requireTemplate(kind === 'AttributeQuery' ? query : (login ?? query), peer);
    const nameId = await queriedNameId(message);
    const subject = await resolveSubject(idp, peer, nameId, exchange);
    const { statements, encryptor } = await ANSWERS[kind]({ idp, message, template, ...subject }, exchange);
    if (!statements) return { status: SUCCESS };
    const confirmation = { Recipient: peer.entityId, InResponseTo: message.id };
    const order: AssertionOrder = {
      peer,
      template,
      nameId,
      method: SENDER_VOUCHES,
      confirmation,
      proxyRestriction: subject.upstream?.proxyRestriction,
      statements,
      encryptor,
    };
    return { status: SUCCESS, content: await makeAssertion(idp, order, exchange.now) };
  });
}
