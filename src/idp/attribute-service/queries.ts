import { areCredentialsCurrent, type Authentication, type Subject } from '../../authn/session.js';
import type { Template } from '../../federation/peers/template.js';
import type { InboundMessage } from '../../saml/bindings/decode.js';
import type { RequestContext } from '../../saml/context.js';
import type { ValidatedMessage } from '../../saml/inbound/message.js';
import type { QueryKind } from '../../saml/inbound/signature-policy.js';
import { serveSoap, type SoapReply } from '../../saml/inbound/soap-service.js';
import { encryptionSettingsFor } from '../../saml/outbound/protection.js';
import { readRequestedContext, satisfyingClass } from '../../saml/parts/authn-context.js';
import { SENDER_VOUCHES } from '../../saml/parts/confirmation.js';
import type { NameId } from '../../saml/parts/name-id.js';
import { SUCCESS } from '../../saml/parts/status.js';
import { participantsOf } from '../../saml/sessions/participants.js';
import { sessionsOfUser } from '../../saml/sessions/sessions.js';
import { Encryptor } from '../../security/encryption/encrypt.js';
import type { Store } from '../../store/store.js';
import { SignetError } from '../../util/errors.js';
import { isSamePerson } from '../../util/same-person.js';
import { COST } from '../../util/work-budget.js';
import { type Content, element } from '../../xml/build.js';
import {
  attribute,
  children,
  type Element,
  requiredAttribute,
  requiredChild,
  textOf,
  trimmedText,
} from '../../xml/dom.js';
import { type AssertionOptions, attributeStatement, authnStatement, buildAssertion } from '../assertion.js';
import { releaseAttributes, type ReleasedAttribute } from '../attribute-release.js';
import { ConsentState, disclosureOf } from '../consent.js';
import type { IdpEndpoint } from '../endpoint.js';
import { perSessionId } from '../name-ids.js';
import { attributesOfAllServices, attributesOfService, requestedRules } from '../requested-attributes.js';
import { requireTemplate } from '../sso/plan.js';
import { isPermitted } from './authorization.js';
import { resolveSubject } from './subjects.js';

/** A validated query, with the user that it is about and the assertion template that configures the answer. */
interface Query extends Subject {
  readonly idp: IdpEndpoint;
  readonly message: ValidatedMessage;
  readonly template: Template;
}

/** If `statements` is false, the Response is Success without an assertion (SAML core 3.3.4). */
interface QueryResult {
  readonly statements: Content;
  /** If set, the whole assertion is encrypted. */
  readonly encryptor?: Encryptor;
}

/** The default namespace of SAML core 8.1.2. The schema requires a namespace on each Action. */
const ACTION_NAMESPACE = 'urn:oasis:names:tc:SAML:1.0:action:rwedc-negation';

/**
 * A query that names no attribute asks for all of them, and an attribute without values asks for all of its values
 * (SAML core 3.3.2.3).
 */
function filterByQuery(released: ReleasedAttribute[], requested: readonly Element[]): ReleasedAttribute[] {
  if (requested.length === 0) return released;
  return released.flatMap(({ rule, values }) => {
    const matching = requested
      .filter((node) => requiredAttribute(node, 'Name') === rule.name)
      .map((node) => children(node, 'saml:AttributeValue').map(textOf));
    const wanted = new Set(matching.flat());
    const kept = matching.some(({ length }) => length === 0) ? values : values.filter((value) => wanted.has(value));
    return kept.length > 0 ? [{ rule, values: kept }] : [];
  });
}

/**
 * Keeps only the attributes that the user has already consented to, because the user cannot be asked during a query.
 */
async function filterByConsent(
  released: ReleasedAttribute[],
  { idp, message, template, user }: Query,
  store: Store,
): Promise<ReleasedAttribute[]> {
  if (!template.askConsent) return released;
  const consent = await ConsentState.load(idp, message.peer, user, store);
  return released.filter((releasedAttribute) => consent.covers(disclosureOf(releasedAttribute)));
}

async function answerAttributeQuery(query: Query, { now, store, budget }: RequestContext): Promise<QueryResult> {
  const {
    idp,
    message: { peer, root },
    template,
  } = query;
  // Consent covers an attribute only with the exact values that the SP requested at login, and all of the SP's
  // AttributeConsumingServices together could request other values. With askConsent, a query therefore uses only the
  // default service (index undefined), as a login does by default.
  const requested = template.askConsent ? attributesOfService(peer, undefined) : attributesOfAllServices(peer);
  const releasable = releaseAttributes(
    idp,
    { peer, template, rules: requestedRules(template, peer, requested), budget },
    query,
  );
  const queriedAttributes = children(root, 'saml:Attribute');
  budget.spend(releasable.length * queriedAttributes.length * COST.comparison, 'matching the queried attributes');
  const released = filterByQuery(await filterByConsent(releasable, query, store), queriedAttributes);
  const encryptsAssertion = peer.settings.encryptAttributeStatements;
  const encryptor =
    encryptsAssertion || released.some(({ rule }) => rule.encrypt)
      ? new Encryptor(encryptionSettingsFor(peer, now))
      : undefined;
  return {
    statements: attributeStatement(idp, peer, released, encryptor),
    encryptor: encryptsAssertion ? encryptor : undefined,
  };
}

/**
 * Returns an AuthnStatement for each of the user's sessions that matches the query. A peer learns only of the sessions
 * in which the user logged in to that peer, unless its allowQueriesForAnyUser setting is on.
 */
async function answerAuthnQuery(
  { idp, message: { peer, root }, user, template }: Query,
  context: RequestContext,
): Promise<QueryResult> {
  const { store } = context;
  const sessionIndex = attribute(root, 'SessionIndex');
  const requested = readRequestedContext(root);
  const statements = [];
  const comparisonCount = (requested?.declarations ?? requested?.classes ?? []).length;
  for (const session of await sessionsOfUser<Authentication>(idp, user.id, store)) {
    context.budget.spend(comparisonCount * COST.comparison, 'comparing authentication contexts');
    // Sessions are found by user name, and a name can be reassigned. `isSamePerson` compares immutable IDs, to skip the
    // sessions of an earlier user with this name.
    const contextClass = isSamePerson(session, user) && satisfyingClass(requested, session.data);
    if (!contextClass || (sessionIndex !== undefined && sessionIndex !== perSessionId('index', session, peer.entityId)))
      continue;
    // A session no longer counts once the password has changed, or its second factor has been removed.
    if (!(await areCredentialsCurrent(idp, session, user, context))) continue;
    const isSessionParticipant = (await participantsOf(store, session.id)).some(
      (participant) => participant.peer === peer.entityId,
    );
    if (isSessionParticipant || peer.rules.allowQueriesForAnyUser)
      statements.push(authnStatement(session, peer.entityId, contextClass, template, context.now));
  }
  return { statements: statements.length > 0 && statements };
}

function answerAuthzQuery({ idp, message: { root }, user }: Query, { checks }: RequestContext): QueryResult {
  const resource = attribute(root, 'Resource');
  const actions = children(root, 'saml:Action');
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

const QUERY_HANDLERS: Record<QueryKind, (query: Query, context: RequestContext) => QueryResult | Promise<QueryResult>> =
  {
    AttributeQuery: answerAttributeQuery,
    AuthnQuery: answerAuthnQuery,
    AuthzDecisionQuery: answerAuthzQuery,
  };

export async function queriedNameId(message: ValidatedMessage): Promise<NameId> {
  // `message.signed` is the query's verified signature, if any. An EncryptedID that uses CBC is refused without one.
  const nameId = await message.nameIdIn(requiredChild(message.root, 'saml:Subject'), message.signed);
  if (!nameId) throw new SignetError('MESSAGE_INVALID', 'The query’s Subject has no NameID.');
  return nameId;
}

export function answerQuery(
  idp: IdpEndpoint,
  kind: QueryKind,
  inbound: InboundMessage,
  context: RequestContext,
): Promise<SoapReply> {
  context.audit.event = 'query';
  return serveSoap(idp, inbound, kind, context, async (message) => {
    const { peer } = message;
    const { login: loginTemplate, query: queryTemplate } = peer.templates ?? {};
    const template = requireTemplate(
      kind === 'AttributeQuery' ? queryTemplate : (loginTemplate ?? queryTemplate),
      peer,
    );
    const nameId = await queriedNameId(message);
    const subject = await resolveSubject(idp, peer, nameId, context);
    const { statements, encryptor } = await QUERY_HANDLERS[kind]({ idp, message, template, ...subject }, context);
    if (!statements) return { status: SUCCESS };
    const confirmation = { Recipient: peer.entityId, InResponseTo: message.id };
    const options: AssertionOptions = {
      peer,
      template,
      nameId,
      method: SENDER_VOUCHES,
      confirmation,
      proxyRestriction: subject.upstream?.proxyRestriction,
      statements,
      encryptor,
    };
    return { status: SUCCESS, content: await buildAssertion(idp, options, context.now) };
  });
}
