import type { AnyEndpoint } from '../../config/model.js';
import { queriedNameId } from '../../idp/attribute-service/queries.js';
import { validateAuthnRequest } from '../../idp/sso/plan.js';
import type { InboundMessage } from '../../saml/bindings/decode.js';
import type { ValidationContext } from '../../saml/context.js';
import { validateMessage } from '../../saml/inbound/gate.js';
import type { ValidatedMessage } from '../../saml/inbound/message.js';
import { inspectedElements, topLevelAssertions } from '../../saml/inbound/placement.js';
import { type MessageKind, QUERY_KINDS } from '../../saml/inbound/signature-policy.js';
import { readLogoutSubject, validateLogoutResponse } from '../../slo/messages.js';
import { openArtifactResponse } from '../../sp/acs/artifact.js';
import { readValue } from '../../sp/acs/attribute-values.js';
import { checkUnsolicitedAllowed } from '../../sp/acs/match-request.js';
import { mergeAttributes } from '../../sp/acs/multiple-assertions.js';
import { identityWarnings } from '../../sp/acs/statements.js';
import { validateResponse } from '../../sp/acs/validate-response.js';
import type { SpEndpoint } from '../../sp/endpoint.js';
import { sessionView } from '../../sp/identity.js';
import { type Attributes, collectAttributes } from '../../util/attributes.js';
import { Checks } from '../../util/checks.js';
import { problem, SignetError, signetErrorOrRethrow } from '../../util/errors.js';
import { DEFAULT_LIMITS } from '../../util/limits.js';
import { parseUrl } from '../../util/urls.js';
import { WorkBudget } from '../../util/work-budget.js';
import { attribute, children, type Element, isNamed, textOf } from '../../xml/dom.js';
import { NAMESPACES, type QName } from '../../xml/namespaces.js';
import type { Capture } from './captures.js';
import type { Report } from './report.js';
import { reportOn } from './reporting.js';

export interface MessageOptions {
  readonly endpoint?: AnyEndpoint;
  /** Which message to inspect if the input, such as a browser's network log, has several. The first is 1. */
  readonly entry?: number;
  readonly now: number;
}

const NEEDS_STATE = 'it needs the running server’s state';

/**
 * Validates a Response, and returns the identity in it. An unsolicited Response that the SP does not allow gives only a
 * warning, because the InResponseTo check that would refuse the Response needs stored state and is skipped here.
 */
async function validateLogin(sp: SpEndpoint, inbound: InboundMessage, context: ValidationContext): Promise<object> {
  const { identity, inResponseTo } = await validateResponse(sp, inbound, context);
  try {
    if (!inResponseTo) checkUnsolicitedAllowed(sp, identity.issuer, context.now);
  } catch (thrown) {
    const { code, message } = signetErrorOrRethrow(thrown);
    context.checks.warnings.push(
      problem(code, `${message} The live endpoint refuses it at the InResponseTo check, which is skipped here.`),
    );
  }
  return sessionView(sp, identity);
}

/**
 * Validates the message with the same functions as the running server, up to the point where they need the store or the
 * browser. Returns the fields to add to the report.
 */
async function runEndpointChecks(
  endpoint: AnyEndpoint,
  inbound: InboundMessage,
  context: ValidationContext,
): Promise<object> {
  const name = inbound.root.localName;
  const queryKind = QUERY_KINDS.find((kind) => kind === name);
  const validateAs = (kind: MessageKind): Promise<ValidatedMessage> =>
    validateMessage(endpoint, inbound, kind, context);
  if (name === 'LogoutRequest') return { nameId: (await validateAs(name).then(readLogoutSubject)).nameId.value };
  // The `undefined` argument in the next two calls is the request that the response answers, which is unknown here.
  if (name === 'LogoutResponse') return validateLogoutResponse(endpoint, inbound, undefined, context);
  if (endpoint.role === 'sp') {
    const response =
      name === 'ArtifactResponse' ? await openArtifactResponse(endpoint, inbound, undefined, context) : inbound;
    return validateLogin(endpoint, response, context);
  }
  if (name === 'ArtifactResolve') return { issuer: (await validateAs(name)).peer.entityId };
  if (queryKind) return { nameId: (await validateAs(queryKind).then(queriedNameId)).value };
  return { nameId: (await validateAuthnRequest(endpoint, inbound, context)).request.subject ?? null };
}

/** Returns the checks of this kind of message that need the store or the browser, and so are reported as skipped. */
function statefulChecksOf(name: string | null): string[] {
  if (name === 'Response' || name === 'ArtifactResponse') return ['InResponseTo', 'Browser binding', 'Replay'];
  return name === 'LogoutResponse' ? ['InResponseTo'] : name === 'AuthnRequest' ? [] : ['Replay'];
}

/** Returns what the message claims, without verifying any of it. */
function decodeOnly(root: Element, checks: Checks): object {
  if (root.namespaceURI !== NAMESPACES.samlp && !isNamed(root, 'saml:Assertion')) {
    throw new SignetError('INPUT_UNRECOGNISED', 'The XML is neither a SAML 2.0 message nor metadata.', {
      received: `{${root.namespaceURI ?? ''}}${root.localName}`,
    });
  }
  const elements = inspectedElements(root);
  const elementsNamed = (name: QName): Element[] => elements.filter((node) => isNamed(node, name));
  const textsOf = (name: QName): string[] => elementsNamed(name).map(textOf);
  const attributeValuesOf = (name: QName, property: string): string[] =>
    elementsNamed(name).flatMap((node) => attribute(node, property) ?? []);
  const attributesIn = (parent: Element): Attributes =>
    collectAttributes(
      inspectedElements(parent)
        .filter((node) => isNamed(node, 'saml:Attribute'))
        .map((node) => [
          attribute(node, 'Name') ?? '',
          children(node, 'saml:AttributeValue').map((value) => readValue(value)),
        ]),
    );
  const assertions = topLevelAssertions(root);
  const attributes = (assertions.length > 0 ? assertions : [root]).map(attributesIn).reduce(mergeAttributes);
  const [nameId] = textsOf('saml:NameID');
  checks.skip('Verification', 'unverified, because no --endpoint was given');
  checks.warnings.push(
    problem('UNVERIFIED', 'The message is unverified: it was only decoded. Trust nothing in it.'),
    ...identityWarnings(nameId === undefined ? undefined : { value: nameId }, attributes),
  );
  return {
    issuer: textsOf('saml:Issuer')[0] ?? null,
    nameId: nameId ?? null,
    attributes,
    destination: attribute(root, 'Destination'),
    issueInstant: attribute(root, 'IssueInstant'),
    status: attributeValuesOf('samlp:StatusCode', 'Value'),
    audiences: textsOf('saml:Audience'),
    signatureAlgorithms: attributeValuesOf('ds:SignatureMethod', 'Algorithm'),
    encryptionAlgorithms: attributeValuesOf('xenc:EncryptionMethod', 'Algorithm'),
  };
}

/**
 * Returns the message that `entry` selects. The default is the last message that was sent to the endpoint, because the
 * recording of a failed login ends with the refused message. If no message was sent to the endpoint, the default is the
 * last message of all.
 */
function chooseCapture(captures: readonly Capture[], { endpoint, entry }: MessageOptions, checks: Checks): Capture {
  const pathOf = (url: string | undefined): string | undefined => parseUrl(url ?? '')?.pathname;
  const paths = Object.values(endpoint?.urls ?? {}).map(pathOf);
  const chosen = entry
    ? captures[entry - 1]
    : (captures.findLast(({ url }) => paths.includes(pathOf(url))) ?? captures.at(-1));
  if (!chosen)
    throw new SignetError('INPUT_UNRECOGNISED', `The input has ${captures.length} messages.`, {
      fix: 'Give a smaller --entry.',
    });
  if (captures.length > 1) {
    const list = captures.map(({ url }, index) => `${index + 1} to ${pathOf(url)}`).join(', ');
    checks.warnings.push(
      problem('SEVERAL_MESSAGES', `This is message ${captures.indexOf(chosen) + 1} of these: ${list}.`),
    );
  }
  return chosen;
}

export function inspectMessage(captures: readonly Capture[], options: MessageOptions): Promise<Report> {
  const { endpoint, now } = options;
  const limits = endpoint?.limits ?? DEFAULT_LIMITS;
  const context: ValidationContext = { now, checks: new Checks(), audit: {}, budget: new WorkBudget(limits) };
  const { checks, audit } = context;
  const fields: Record<string, unknown> = { verified: false, issuer: null, nameId: null, attributes: {} };
  return reportOn('message', checks, fields, async () => {
    const capture = chooseCapture(captures, options, checks);
    const inbound = checks.run(
      'Decode',
      () => capture.decode(limits, context.budget),
      ({ root }) => root.tagName,
    );
    Object.assign(fields, { message: inbound.root.localName, capturedAt: capture.time });
    if (!endpoint) return Object.assign(fields, decodeOnly(inbound.root, checks));
    try {
      return Object.assign(fields, await runEndpointChecks(endpoint, inbound, context), {
        verified: true,
        signed: audit.isSigned,
      });
    } finally {
      // Validation records the sender in `audit.peer`, so the issuer can be reported even if a later check has failed.
      fields.issuer = audit.peer ?? null;
      for (const name of statefulChecksOf(inbound.root.localName)) checks.skip(name, NEEDS_STATE);
    }
  });
}
