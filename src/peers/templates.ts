import type { Attributes } from '../base/attributes.js';
import { groupBy } from '../base/groups.js';
import { normalUrl } from '../base/urls.js';
import { type Problem, problem } from '../errors.js';
import { entityAttribute } from '../metadata/entity-attributes.js';
import type { ValueRule } from '../rules/values.js';
import type { ValueType } from '../xml/value-types.js';
import { type Share, shareOut } from './acs-claims.js';
import { isVouchedFor, type Offer, type Reporter } from './source.js';

export interface AttributeRule extends ValueRule {
  /** Its one value is then an identifier, which the other properties only seed. */
  readonly generate?: 'subject-id' | 'pairwise-id' | 'eduPersonTargetedID';
  /** The SP has asked for these values alone. */
  readonly onlyValues?: readonly string[];
  readonly type?: ValueType;
  readonly nameFormat: string;
  readonly friendlyName?: string;
  readonly mandatory: boolean;
  readonly encrypt: boolean;
}

/** What an IdP puts into an assertion, and for which SPs. */
export interface Template {
  readonly key: string;
  readonly entityIds: readonly string[];
  readonly assertionConsumerServiceUrls: readonly string[];
  /** Entity categories among them. An SP with any one of these values is named. */
  readonly entityAttributes: Attributes;
  readonly onlyRequestedAttributes: boolean | 'required';
  readonly askConsent: boolean;
  readonly signSamlAssertion: boolean;
  readonly lifetimeSeconds: number;
  readonly nameId: Pick<ValueRule, 'from' | 'expression'> & {
    readonly format: string;
    readonly pairwise: boolean;
    readonly fromImmutableId?: boolean;
  };
  readonly attributes: readonly AttributeRule[];
}

/** An IdP endpoint’s templates, in the order listed. */
export interface TemplateLists {
  readonly login: readonly Template[];
  readonly query: readonly Template[];
}

export interface PeerTemplates {
  readonly login?: Template;
  readonly query?: Template;
  /** In place of `login`, for a Response that goes to one of these ACS URLs. */
  readonly onlyAt?: ReadonlyMap<string, Template>;
}

/** Where a Response goes. Without a binding it is posted. */
export interface Consumer {
  readonly consumerUrl: string;
  readonly binding?: 'Artifact' | 'PAOS';
}

/** The template that the SP has only because the Response is posted to this URL. On another binding it is not. */
export const templateOnlyAt = (
  { onlyAt }: PeerTemplates = {},
  { consumerUrl, binding }: Consumer,
): Template | undefined => (binding ? undefined : onlyAt?.get(normalUrl(consumerUrl)));

export const loginTemplate = (templates: PeerTemplates | undefined, consumer: Consumer): Template | undefined =>
  templateOnlyAt(templates, consumer) ?? templates?.login;

const namesNobody = ({ entityIds, assertionConsumerServiceUrls, entityAttributes }: Template): boolean =>
  entityIds.length + assertionConsumerServiceUrls.length + Object.keys(entityAttributes).length === 0;

/** Anyone can write a category into their own metadata. */
const isInCategory = ({ source, metadata }: Offer, { entityAttributes }: Template): boolean =>
  isVouchedFor(source) &&
  Object.entries(entityAttributes).some(([name, values]) =>
    entityAttribute(metadata, name).some((value) => values.includes(value)),
  );

/** By entity ID, each SP’s share in each ACS URL that it lists and a template names. */
function sharesOf(
  offers: readonly Offer[],
  templates: readonly Template[],
  isComplete: boolean,
): Map<string, Map<string, Share>> {
  const named = new Set(templates.flatMap((template) => template.assertionConsumerServiceUrls.map(normalUrl)));
  const listedBy = ({ metadata }: Offer): string[] =>
    metadata.loginServices.map(({ location }) => normalUrl(location)).filter((url) => named.has(url));
  const shares = new Map<string, Map<string, Share>>();
  for (const [url, claimants] of groupBy(named.size > 0 ? offers : [], listedBy)) {
    for (const [{ entityId }, share] of shareOut(url, claimants, isComplete))
      shares.set(entityId, (shares.get(entityId) ?? new Map<string, Share>()).set(url, share));
  }
  return shares;
}

function contested({ entityId }: Offer, template: Template, url: string, share: Share): Problem {
  const outcome = share === 'none' ? 'does not get that template' : 'gets that template only in logins that go there';
  const why = share === 'none' ? 'Another SP has a better claim to it' : 'Nothing shows that the URL is its own';
  const detail = `${entityId} lists ${url}, which the template "${template.key}" names. ${why}, so it ${outcome}.`;
  return problem('PEER_URL_CONTESTED', detail, {
    fix: `Name the SPs that it is meant for in the template’s entityIds, and remove its assertionConsumerServiceUrls.`,
  });
}

/** The first template that names the SP; else the first that names nobody. */
function choose(
  offer: Offer,
  listed: readonly Template[],
  shares: ReadonlyMap<string, Share> | undefined,
  report: Reporter,
): { template?: Template; onlyAt?: Map<string, Template> } {
  let onlyAt: Map<string, Template> | undefined;
  for (const template of listed) {
    if (template.entityIds.includes(offer.entityId) || isInCategory(offer, template)) return { template, onlyAt };
    if (!shares) continue;
    const urls = template.assertionConsumerServiceUrls.map(normalUrl);
    if (urls.some((url) => shares.get(url) === 'whole')) return { template, onlyAt };
    for (const url of urls) {
      const share = shares.get(url);
      if (share) report('warning', offer.source, contested(offer, template, url, share));
      if (share === 'delivery' && !onlyAt?.has(url)) (onlyAt ??= new Map()).set(url, template);
    }
  }
  return { template: listed.find(namesNobody), onlyAt };
}

/** `isComplete`: every source has a document. */
export function assignTemplates(
  offers: readonly Offer[],
  lists: TemplateLists,
  isComplete: boolean,
  report: Reporter,
): (offer: Offer) => PeerTemplates {
  const shares = sharesOf(offers, [...lists.login, ...lists.query], isComplete);
  return (offer) => {
    const stated = offer.source.template;
    // An endpoint whose list for queries is empty, unlike that for logins, answers none.
    if (stated)
      return { login: stated, query: lists.query.length > 0 || lists.query === lists.login ? stated : undefined };
    const { template: login, onlyAt } = choose(offer, lists.login, shares.get(offer.entityId), report);
    const query =
      lists.query === lists.login ? login : choose(offer, lists.query, shares.get(offer.entityId), report).template;
    return { login, query, onlyAt };
  };
}
