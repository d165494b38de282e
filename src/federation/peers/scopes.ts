import { messageOf, truncate } from '../../util/errors.js';
import { memoize } from '../../util/memoize.js';
import { type CompiledPattern, compileFullMatch } from '../../util/patterns.js';
import { COST, type WorkBudget } from '../../util/work-budget.js';
import type { Scope } from '../metadata/model.js';
import { scopeClaim } from './history.js';
import { RANK, rankOf } from './rank.js';
import { type CandidatePeer, claimTimeOf } from './source.js';

/** These limits bound the CPU time that one IdP's patterns can use. */
const MAX_PATTERNS = 32;
const MAX_DOMAIN_LENGTH = 255;

/** Only ASCII is folded, because toLowerCase() would also turn the Kelvin sign into a k. */
const foldCase = (domain: string): string => domain.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());

const matcherOf = memoize((scope: Scope): CompiledPattern | Error => {
  try {
    return compileFullMatch(scope.text);
  } catch (thrown) {
    return new Error(messageOf(thrown));
  }
});

/** Yields a warning for each reason why some of these scopes can never match. */
export function* scopeWarnings(scopes: readonly Scope[]): Generator<string> {
  const patterns = scopes.filter(({ isPattern }) => isPattern);
  if (patterns.length > MAX_PATTERNS)
    yield `Only the first ${MAX_PATTERNS} of its ${patterns.length} patterns are used.`;
  for (const scope of patterns.slice(0, MAX_PATTERNS)) {
    const matcher = matcherOf(scope);
    if (matcher instanceof Error) yield `The pattern ${truncate(scope.text, 200)} matches nothing: ${matcher.message}.`;
  }
}

/**
 * A scope (a shibmd:Scope, which is a domain or a pattern), and the time when the IdP first listed it. An IdP that
 * lists no scope has one claim with an undefined scope, which stands for all domains. Time 0 means "from the start":
 * the scope comes from the admin, a federation, or the first valid document that Signet fetched from the IdP's metadata
 * URL. Such a scope is trusted, but one that the IdP added later must not take another IdP's domain.
 */
type ScopeClaim = readonly [scope: Scope | undefined, time: number];

/** The scopes that all of an endpoint's IdPs have claimed. */
interface AllScopeClaims {
  /** For each domain that any IdP names, the time of the earliest claim. */
  readonly domains: ReadonlyMap<string, number>;
  /** The patterns that an IdP has claimed from the start. */
  readonly patterns: readonly Scope[];
  /**
   * True if the endpoint also gets IdPs on demand from a metadata query (MDQ) service. Their domains cannot be listed,
   * so any domain may belong to one of them.
   */
  readonly hasUnknownIdps: boolean;
}

const DNS_NAME = /^[a-z\d-]+(\.[a-z\d-]+)*$/;

function matches(scope: Scope, domain: string, budget: WorkBudget | undefined): boolean {
  const matcher = matcherOf(scope);
  if (matcher instanceof Error) return false;
  // The domain is tried as it is and in lower case, because patterns are case-sensitive but domains are not.
  return [...new Set([domain, foldCase(domain)])].some((variant) => {
    budget?.spend(COST.comparison + matcher.size * (variant.length + 1) * COST.patternStep, 'matching scope patterns');
    return matcher.test(variant);
  });
}

/** Decides which domains an IdP may assert in scoped attributes. */
export class ScopePolicy {
  /** For each domain that the IdP lists literally, the time of its claim. */
  private readonly literals = new Map<string, number>();
  private readonly patterns: ScopeClaim[] = [];

  constructor(
    private readonly claims: readonly ScopeClaim[],
    readonly isSetByAdmin: boolean,
    private readonly allClaims: AllScopeClaims,
  ) {
    for (const [scope, claimedSince] of claims) {
      if (scope && !scope.isPattern) this.literals.set(foldCase(scope.text), claimedSince);
      else if (this.patterns.length < MAX_PATTERNS) this.patterns.push([scope, claimedSince]);
    }
  }

  get hasPatterns(): boolean {
    return this.patterns.length > 0;
  }

  /** The literal domains that the IdP has claimed from the start. */
  get domains(): string[] {
    return [...this.literals].flatMap(([domain, claimedSince]) => (claimedSince === 0 ? domain : []));
  }

  /**
   * The domains that the IdP lists but that another IdP listed first. With `hasUnknownIdps`, these are all the domains
   * that the IdP has not claimed from the start.
   */
  get contested(): string[] {
    return [...this.literals].flatMap(([domain, claimedSince]) =>
      claimedSince > (this.allClaims.hasUnknownIdps ? 0 : (this.allClaims.domains.get(domain) ?? claimedSince))
        ? domain
        : [],
    );
  }

  /** True if the IdP may assert this domain. */
  covers(domain: string, budget?: WorkBudget): boolean {
    if (domain.length > MAX_DOMAIN_LENGTH) return false;
    const folded = foldCase(domain);
    const matching = this.patterns.filter(([scope]) => !scope || matches(scope, domain, budget));
    const claimedSince = Math.min(this.literals.get(folded) ?? Infinity, ...matching.map(([, claimTime]) => claimTime));
    // A scope that was claimed from the start always applies. Infinity means that no scope matches.
    if (claimedSince === 0 || claimedSince === Infinity) return claimedSince === 0;
    // A scope that was added later never covers a domain that another IdP had first, nor an unusual spelling that an
    // application could confuse with such a domain.
    const { domains, patterns, hasUnknownIdps } = this.allClaims;
    return (
      !hasUnknownIdps &&
      DNS_NAME.test(folded) &&
      claimedSince <= (domains.get(folded) ?? claimedSince) &&
      !patterns.some((scope) => matches(scope, domain, budget))
    );
  }

  describe(): string {
    return this.claims.map(([scope]) => scope?.text ?? 'any domain that is no other IdP’s').join(' or ');
  }
}

/**
 * Returns an IdP's scopes with their claim times. Scopes that the admin configured replace those in the metadata.
 * Configured scopes, and scopes in a federation's metadata, count as claimed from the start.
 */
function scopeClaimsOf(candidate: CandidatePeer): ScopeClaim[] {
  const { source, metadata } = candidate;
  const isFromStart = source.scopes !== undefined || rankOf(source) === RANK.federation;
  const scopes = source.scopes ?? (metadata.scopes.length > 0 ? metadata.scopes : [undefined]);
  return scopes.map((scope) => [scope, isFromStart ? 0 : claimTimeOf(candidate, scopeClaim(scope))]);
}

/**
 * Returns a function that gives each IdP its scope policy. An IdP that lists no scope, and listed none from the start,
 * gets no policy and may assert any domain. An IdP that removed its scopes later does get a policy, so that removing
 * them does not give it other IdPs' domains.
 */
export function assignScopes(
  candidates: readonly CandidatePeer[],
  hasUnknownIdps: boolean,
): (candidate: CandidatePeer) => ScopePolicy | undefined {
  const allClaims = { domains: new Map<string, number>(), patterns: [] as Scope[], hasUnknownIdps };
  for (const claims of candidates.map(scopeClaimsOf)) {
    let patternCount = 0;
    for (const [scope, claimedSince] of claims) {
      if (scope?.isPattern && claimedSince === 0 && patternCount++ < MAX_PATTERNS) allClaims.patterns.push(scope);
      const domain = scope && !scope.isPattern ? foldCase(scope.text) : undefined;
      if (domain) allClaims.domains.set(domain, Math.min(allClaims.domains.get(domain) ?? Infinity, claimedSince));
    }
  }
  return (candidate) => {
    const claims = scopeClaimsOf(candidate);
    const neverHadScope = claims.every(([scope, claimedSince]) => !scope && claimedSince === 0);
    return neverHadScope ? undefined : new ScopePolicy(claims, candidate.source.scopes !== undefined, allClaims);
  };
}
