import type { Subject } from '../authn/session.js';
import type { Deployment } from '../config/model.js';
import { displayNameOf, type Peer } from '../federation/peers/peer.js';
import type { Template } from '../federation/peers/template.js';
import { describeRule } from '../federation/rules/values.js';
import { subjectById } from '../idp/attribute-service/subjects.js';
import type { IdpEndpoint } from '../idp/endpoint.js';
import { describeNameIdRule, type Preview, previewLogin } from '../idp/preview.js';
import { collectAttributes } from '../util/attributes.js';
import { SignetError } from '../util/errors.js';
import { endpointNamed, loadOrFail } from './load.js';
import { detailLines, print, printJson, UsageError } from './output.js';
import { withStore } from './with-store.js';

export interface PreviewOptions {
  readonly config: string;
  readonly endpoint: string;
  readonly peer: string;
  readonly user: string;
  readonly json?: boolean;
}

/** Finds a peer by the key of its SamlMetadata object in the configuration (`sourceKey`), or else by its entity ID. */
function peerNamed({ key, peers }: IdpEndpoint, name: string): Peer {
  // The entity ID is the default, so it is used only if no peer has that `sourceKey`.
  const [found = peers.get(name), secondMatch] = peers.all.filter(({ rules }) => rules.sourceKey === name);
  if (secondMatch) throw new UsageError('That metadata has several entities. Give --peer the entity ID of one.');
  if (found) return found;
  // If a Metadata Query (MDQ) request for this entity ID failed, `peers.require` throws an error that gives the cause.
  if (peers.mdqPeers?.failure(name)) return peers.require(name, Date.now());
  const knownKeys = [...new Set(peers.all.map(({ rules }) => `"${rules.sourceKey}"`))].join(', ');
  throw new SignetError('CONFIG_REFERENCE_UNKNOWN', `"${key}" has no usable peer "${name}".`, {
    fix: knownKeys ? `Use one of: ${knownKeys}.` : 'Add one with signet peer add.',
  });
}

/**
 * Finds the user to preview. If this IdP acts as a broker, some users log in at an upstream IdP. Their attributes are
 * known only during a session, so for such a user the store is searched for a session.
 */
async function subjectNamed(idp: IdpEndpoint, name: string, deployment: Deployment): Promise<Subject> {
  const { users } = idp;
  const isUpstream = users.isUpstream(name);
  const subject = isUpstream
    ? await withStore(deployment, {}, (store) =>
        subjectById(idp, name, { store, endpoints: deployment.endpoints, now: Date.now() }),
      )
    : await users.find(name).then((user) => user && { user });
  if (subject) return subject;
  throw new SignetError('PRINCIPAL_UNKNOWN', `"${idp.key}" knows no user "${name}" who may log in.`, {
    fix: isUpstream
      ? 'A broker knows a user only during a session. Give the ID as signet session list shows it.'
      : 'Give the user ID: the name in the users file, or the value of the directory’s userIdAttribute.',
  });
}

/**
 * Lists each attribute rule of the SP's assertion template with the values that it produced, which might be none. The
 * list is empty if the login would be refused.
 */
const rulesIn = ({
  template,
  released,
  refusal,
}: Preview): { name: string; rule: string; type?: string; values: readonly string[]; origin?: string }[] =>
  (refusal ? [] : (template?.attributes ?? [])).map((rule) => {
    // If the SP requests particular values, the released rule is a copy with `onlyValues`, so it is matched by name.
    const { values = [], origin } =
      released.find(
        (attribute) => attribute.rule === rule || (attribute.rule.onlyValues && attribute.rule.name === rule.name),
      ) ?? {};
    const description = rule.generate ? `generated as ${rule.generate}` : describeRule(rule);
    return { name: rule.name, rule: description, type: rule.type, values, origin };
  });

const byOrigin = (origin: string | undefined): string => (origin ? `, by ${origin}` : '');

/** With a scheme or a table the qualifiers are shown too, because some SPs make them part of the user's identity. */
function nameIdLines({ nameId, nameIdOrigin }: Preview, template: Template): string[] {
  if (!nameId) return ['No NameID'];
  const { format, value, nameQualifier = '(none)', spNameQualifier = '(none)' } = nameId;
  return [
    `NameID (${format}), ${describeNameIdRule(template)}${byOrigin(nameIdOrigin)}`,
    `  ${value}`,
    ...(nameIdOrigin ? [`  NameQualifier: ${nameQualifier}`, `  SPNameQualifier: ${spNameQualifier}`] : []),
  ];
}

function asJson(result: Preview): object {
  const { template, nameId, nameIdOrigin, released, refusal } = result;
  return {
    allowed: !refusal,
    template: template?.key ?? null,
    nameId: nameId?.value ?? null,
    nameIdFormat: nameId?.format ?? null,
    nameIdRule: nameId && template ? describeNameIdRule(template) : null,
    ...(nameIdOrigin && {
      nameIdOrigin,
      nameQualifier: nameId?.nameQualifier ?? null,
      spNameQualifier: nameId?.spNameQualifier ?? null,
    }),
    attributes: collectAttributes(released.map(({ rule, values }) => [rule.name, values])),
    rules: rulesIn(result),
    problem: refusal?.problem ?? null,
  };
}

function asLines(result: Preview, user: string, peer: Peer): string[] {
  const { template, refusal } = result;
  const verdict = `${user} ${refusal ? 'cannot' : 'can'} log in to ${displayNameOf(peer)}.`;
  if (refusal || !template)
    return [verdict, `${refusal?.code}: ${refusal?.message}`, ...detailLines(refusal?.problem ?? {}, '  ')];
  return [
    `${verdict} The template "${template.key}" sends${template.askConsent ? ', once the user agrees' : ''}:`,
    ...nameIdLines(result, template),
    ...rulesIn(result).flatMap(({ name, rule, type, values, origin }) => [
      `${name}${type ? ` (${type})` : ''}, ${rule}${byOrigin(origin)}`,
      ...(values.length > 0
        ? values
        : [`(no value${template.onlyRequestedAttributes ? ', or not requested' : ''}, so it is left out)`]
      ).map((value) => `  ${value}`),
    ]),
  ];
}

export async function preview({ config, endpoint, peer: name, user, json }: PreviewOptions): Promise<void> {
  const { deployment } = await loadOrFail(config);
  const idp = endpointNamed(deployment, endpoint);
  if (idp.role !== 'idp')
    throw new UsageError(
      'That endpoint is an SP. To see what its rules make of a Response, use signet inspect FILE --endpoint KEY.',
    );
  // If the peer comes from an MDQ service, its metadata has to be fetched first.
  await idp.peers.load(name);
  const peer = peerNamed(idp, name);
  const result = await previewLogin(idp, peer, await subjectNamed(idp, user, deployment), Date.now());
  process.exitCode = result.refusal ? 1 : 0;
  if (json) printJson(asJson(result));
  else print(asLines(result, user, peer));
}
