import { type Problem, problem } from '../../util/errors.js';
import { groupBy } from '../../util/group-by.js';
import { normalizeUrl } from '../../util/urls.js';
import { entityAttribute } from '../metadata/entity-attributes.js';
import { type AcsGrant, resolveAcsClaims } from './acs-claims.js';
import { type CandidatePeer, isTrustedSource, type Reporter } from './source.js';
import type { Template } from './template.js';

/**
 * An IdP endpoint’s assertion templates, in the order listed. A template configures what an SP's assertions contain.
 * `login` is for single sign-on and `query` for attribute queries. If the admin gave no separate list for queries, both
 * are the same array.
 */
export interface TemplateLists {
  readonly login: readonly Template[];
  readonly query: readonly Template[];
}

/** The templates that were chosen for one SP. */
export interface PeerTemplates {
  readonly login?: Template;
  readonly query?: Template;
  /**
   * By normalized ACS URL, the templates that replace `login` for a Response that is posted to that URL. An SP gets a
   * template in this limited way if the template selects SPs by an ACS URL that this SP lists but is not known to own.
   */
  readonly byAcsUrl?: ReadonlyMap<string, Template>;
}

/** The ACS that a Response is sent to. An absent `binding` means HTTP-POST. */
export interface AcsTarget {
  readonly consumerUrl: string;
  readonly binding?: 'Artifact' | 'PAOS';
}

/**
 * Returns the template that applies only because the Response is posted to this ACS URL, if there is one. Such a
 * template is safe because only the URL's real owner receives the assertion. It never applies on the Artifact or PAOS
 * binding, where the assertion is not posted to that URL by a browser.
 */
export const templateForAcsUrl = (
  { byAcsUrl }: PeerTemplates = {},
  { consumerUrl, binding }: AcsTarget,
): Template | undefined => (binding ? undefined : byAcsUrl?.get(normalizeUrl(consumerUrl)));

export const loginTemplate = (templates: PeerTemplates | undefined, acs: AcsTarget): Template | undefined =>
  templateForAcsUrl(templates, acs) ?? templates?.login;

const isCatchAll = ({ entityIds, assertionConsumerServiceUrls, entityAttributes }: Template): boolean =>
  entityIds.length + assertionConsumerServiceUrls.length + Object.keys(entityAttributes).length === 0;

/**
 * True if the SP has an entity attribute value, such as an entity category, that the template names. Only values from a
 * file or signed metadata count, because anyone can write a category into their own metadata.
 */
const matchesEntityAttribute = ({ source, metadata }: CandidatePeer, { entityAttributes }: Template): boolean =>
  isTrustedSource(source) &&
  Object.entries(entityAttributes).some(([name, values]) =>
    entityAttribute(metadata, name).some((value) => values.includes(value)),
  );

/**
 * Returns the grants by entity ID and then by ACS URL. A grant says when an SP gets a template that names the URL: in
 * all logins (`whole`), only in Responses sent to the URL (`delivery`), or never (`none`). Any SP can list any URL, so
 * the grant depends on the evidence that the SP owns the URL.
 */
function acsGrantsOf(
  candidates: readonly CandidatePeer[],
  templates: readonly Template[],
  allSourcesLoaded: boolean,
): Map<string, Map<string, AcsGrant>> {
  const templateUrls = new Set(
    templates.flatMap((template) => template.assertionConsumerServiceUrls.map(normalizeUrl)),
  );
  const templateUrlsListedBy = ({ metadata }: CandidatePeer): string[] =>
    metadata.ssoServices.map(({ location }) => normalizeUrl(location)).filter((url) => templateUrls.has(url));
  const grants = new Map<string, Map<string, AcsGrant>>();
  for (const [url, claimants] of groupBy(templateUrls.size > 0 ? candidates : [], templateUrlsListedBy)) {
    for (const [{ entityId }, grant] of resolveAcsClaims(url, claimants, allSourcesLoaded))
      grants.set(entityId, (grants.get(entityId) ?? new Map<string, AcsGrant>()).set(url, grant));
  }
  return grants;
}

function contestedAcsWarning({ entityId }: CandidatePeer, template: Template, url: string, grant: AcsGrant): Problem {
  const outcome =
    grant === 'none' ? 'does not get that template' : 'gets that template only in logins that go to that URL';
  const reason = grant === 'none' ? 'Another SP has a better claim to the URL' : 'Nothing shows who owns the URL';
  const detail = `${entityId} lists ${url}, which the template "${template.key}" names. ${reason}, so this SP ${outcome}.`;
  return problem('PEER_URL_CONTESTED', detail, {
    fix: `Name the SPs that it is meant for in the template’s entityIds, and remove its assertionConsumerServiceUrls.`,
  });
}

/**
 * Chooses the first template that selects the SP by entity ID, entity attribute or ACS URL, or else the first that has
 * no such selector. `byAcsUrl` has the earlier templates that the SP gets only for Responses sent to one ACS URL.
 */
function chooseTemplate(
  candidate: CandidatePeer,
  listedTemplates: readonly Template[],
  grants: ReadonlyMap<string, AcsGrant> | undefined,
  report: Reporter,
): { template?: Template; byAcsUrl?: Map<string, Template> } {
  let byAcsUrl: Map<string, Template> | undefined;
  for (const template of listedTemplates) {
    if (template.entityIds.includes(candidate.entityId) || matchesEntityAttribute(candidate, template))
      return { template, byAcsUrl };
    if (!grants) continue;
    const urls = template.assertionConsumerServiceUrls.map(normalizeUrl);
    if (urls.some((url) => grants.get(url) === 'whole')) return { template, byAcsUrl };
    for (const url of urls) {
      const grant = grants.get(url);
      if (grant) report('warning', candidate.source, contestedAcsWarning(candidate, template, url, grant));
      if (grant === 'delivery' && !byAcsUrl?.has(url)) (byAcsUrl ??= new Map()).set(url, template);
    }
  }
  return { template: listedTemplates.find(isCatchAll), byAcsUrl };
}

/** Returns a function that gives each SP its templates. */
export function assignTemplates(
  candidates: readonly CandidatePeer[],
  lists: TemplateLists,
  allSourcesLoaded: boolean,
  report: Reporter,
): (candidate: CandidatePeer) => PeerTemplates {
  const grants = acsGrantsOf(candidates, [...lists.login, ...lists.query], allSourcesLoaded);
  return (candidate) => {
    // A template that the admin set on the SP's metadata source replaces the choice from the endpoint's lists.
    const sourceTemplate = candidate.source.template;
    // An endpoint that has a separate, empty list of query templates answers no queries.
    if (sourceTemplate)
      return {
        login: sourceTemplate,
        query: lists.query.length > 0 || lists.query === lists.login ? sourceTemplate : undefined,
      };
    const { template: login, byAcsUrl } = chooseTemplate(
      candidate,
      lists.login,
      grants.get(candidate.entityId),
      report,
    );
    const query =
      lists.query === lists.login
        ? login
        : chooseTemplate(candidate, lists.query, grants.get(candidate.entityId), report).template;
    return { login, query, byAcsUrl };
  };
}
