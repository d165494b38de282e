import { memoize } from '../base/memo.js';
import { type Search, wholeMatcher } from '../base/patterns.js';
import { COST, type WorkBudget } from '../base/work-budget.js';
import { clip, messageOf } from '../errors.js';
import type { Scope } from '../metadata/model.js';
import { scopeClaim } from './history.js';
import { RANK, rankOf } from './rank.js';
import { type Offer, since } from './source.js';

/** These bound the time that one IdP’s patterns can take from everyone else. */
const MAX_PATTERNS = 32;
const MAX_DOMAIN_LENGTH = 255;

/** toLowerCase() would also turn the Kelvin sign into a k. */
const foldCase = (domain: string): string => domain.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());

const matcherOf = memoize((scope: Scope): Search | Error => {
  try {
    return wholeMatcher(scope.text);
  } catch (thrown) {
    return new Error(messageOf(thrown));
  }
});

/** Why some of these scopes match nothing. */
export function* faultsInScopes(scopes: readonly Scope[]): Generator<string> {
  const patterns = scopes.filter(({ isPattern }) => isPattern);
  if (patterns.length > MAX_PATTERNS)
    yield `Only the first ${MAX_PATTERNS} of its ${patterns.length} patterns are used.`;
  for (const scope of patterns.slice(0, MAX_PATTERNS)) {
    const matcher = matcherOf(scope);
    if (matcher instanceof Error) yield `The pattern ${clip(scope.text, 200)} matches nothing: ${matcher.message}.`;
  }
}

/** A scope, and since when the IdP has claimed it. An undefined one stands for all domains. */
type Stated = readonly [scope: Scope | undefined, time: number];

/** What all of an endpoint’s IdPs have claimed. */
interface Taken {
  /** For each domain that any of them names, the earliest time. */
  readonly domains: ReadonlyMap<string, number>;
  /** Those that were there from the start. */
  readonly patterns: readonly Scope[];
  /** A query service has further IdPs, whose domains cannot be known. */
  readonly isPartial: boolean;
}

const DNS_NAME = /^[a-z\d-]+(\.[a-z\d-]+)*$/;

function matches(scope: Scope, domain: string, budget: WorkBudget | undefined): boolean {
  const matcher = matcherOf(scope);
  if (matcher instanceof Error) return false;
  return [...new Set([domain, foldCase(domain)])].some((spelling) => {
    budget?.spend(COST.comparison + matcher.size * (spelling.length + 1) * COST.patternStep, 'matching scope patterns');
    return matcher.isIn(spelling);
  });
}

/** The domains that an IdP speaks for. */
export class ScopePolicy {
  private readonly literals = new Map<string, number>();
  private readonly patterns: Stated[] = [];

  constructor(
    private readonly stated: readonly Stated[],
    readonly isAdmins: boolean,
    private readonly taken: Taken,
  ) {
    for (const [scope, time] of stated) {
      if (scope && !scope.isPattern) this.literals.set(foldCase(scope.text), time);
      else if (this.patterns.length < MAX_PATTERNS) this.patterns.push([scope, time]);
    }
  }

  get hasPatterns(): boolean {
    return this.patterns.length > 0;
  }

  /** The domains that it has named from the start. */
  get domains(): string[] {
    return [...this.literals].flatMap(([domain, time]) => (time === 0 ? domain : []));
  }

  /** The domains that it names, and that another IdP named before it. */
  get contested(): string[] {
    return [...this.literals].flatMap(([domain, time]) =>
      time > (this.taken.isPartial ? 0 : (this.taken.domains.get(domain) ?? time)) ? domain : [],
    );
  }

  covers(domain: string, budget?: WorkBudget): boolean {
    if (domain.length > MAX_DOMAIN_LENGTH) return false;
    const folded = foldCase(domain);
    const matching = this.patterns.filter(([scope]) => !scope || matches(scope, domain, budget));
    const time = Math.min(this.literals.get(folded) ?? Infinity, ...matching.map(([, claimed]) => claimed));
    if (time === 0 || time === Infinity) return time === 0;
    // A later claim gains no domain that another IdP had first, nor a spelling that an application would take for it.
    const { domains, patterns, isPartial } = this.taken;
    return (
      !isPartial &&
      DNS_NAME.test(folded) &&
      time <= (domains.get(folded) ?? time) &&
      !patterns.some((scope) => matches(scope, domain, budget))
    );
  }

  describe(): string {
    return this.stated.map(([scope]) => scope?.text ?? 'any domain that is no other IdP’s').join(' or ');
  }
}

/** The admin’s scopes replace the metadata’s. They, and a federation’s, count as claimed from the start. */
function statedBy(offer: Offer): Stated[] {
  const { source, metadata } = offer;
  const isFromStart = source.scopes !== undefined || rankOf(source) === RANK.federation;
  const scopes = source.scopes ?? (metadata.scopes.length > 0 ? metadata.scopes : [undefined]);
  return scopes.map((scope) => [scope, isFromStart ? 0 : since(offer, scopeClaim(scope))]);
}

export function assignScopes(offers: readonly Offer[], isPartial: boolean): (offer: Offer) => ScopePolicy | undefined {
  const taken = { domains: new Map<string, number>(), patterns: [] as Scope[], isPartial };
  for (const stated of offers.map(statedBy)) {
    let patterns = 0;
    for (const [scope, time] of stated) {
      if (scope?.isPattern && time === 0 && patterns++ < MAX_PATTERNS) taken.patterns.push(scope);
      const domain = scope && !scope.isPattern ? foldCase(scope.text) : undefined;
      if (domain) taken.domains.set(domain, Math.min(taken.domains.get(domain) ?? Infinity, time));
    }
  }
  return (offer) => {
    const stated = statedBy(offer);
    const neverHadOne = stated.every(([scope, time]) => !scope && time === 0);
    return neverHadOne ? undefined : new ScopePolicy(stated, offer.source.scopes !== undefined, taken);
  };
}
