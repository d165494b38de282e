import { setImmediate } from 'node:timers/promises';
import {
  ENTITY_ATTRIBUTES,
  entityAttribute,
  HIDE_FROM_DISCOVERY,
} from '../../federation/metadata/entity-attributes.js';
import {
  displayNameOf,
  hasCurrentMetadata,
  localizedNameOf,
  mainLanguage,
  type Peer,
} from '../../federation/peers/peer.js';
import { LruCache } from '../../util/lru-cache.js';
import { memoize } from '../../util/memoize.js';
import { parseWebUrl } from '../../util/urls.js';

interface Entry {
  readonly peer: Peer;
  /** All of the IdP's search terms, in lower case and without accents. */
  readonly words: string;
}

/** Replacements for the letters that Unicode normalisation does not decompose. */
const LETTER_FOLDS: Record<string, string> = {
  ß: 'ss',
  æ: 'ae',
  œ: 'oe',
  ø: 'o',
  đ: 'd',
  ð: 'd',
  ł: 'l',
  ı: 'i',
  þ: 'th',
  ħ: 'h',
  ς: 'σ',
  '’': "'",
};
const MAX_SEARCH_WORDS = 8;
const MAX_SORTED_LANGUAGES = 64;

/** Converts text to lower case without accents, so that a search ignores both. */
const fold = (text: string): string =>
  text
    .normalize('NFKD')
    .replace(/\p{M}/gu, '')
    .toLowerCase()
    .replace(/[ßæœøđðłıþħς’]/g, (letter) => LETTER_FOLDS[letter] ?? letter);

const isDiscoverable = ({ metadata }: Peer): boolean =>
  metadata.ssoServices.length > 0 &&
  !entityAttribute(metadata, ENTITY_ATTRIBUTES.category).includes(HIDE_FROM_DISCOVERY);

const entryOf = memoize((peer: Peer): Entry => {
  const { entityId, metadata, rules, scopes } = peer;
  const names = [displayNameOf(peer), ...Object.values(metadata.names ?? {}), metadata.searchWords];
  const domains = [...(rules.domains ?? []), ...(scopes?.domains ?? []), parseWebUrl(entityId)?.hostname];
  return { peer, words: fold([...names, ...domains].join(' ')) };
});

/** Indexing yields to the event loop after this many IdPs, so that a large federation does not stall logins. */
const IDPS_PER_TURN = 500;

export const searchIndexOf = memoize(async (peers: readonly Peer[]): Promise<IdpIndex> => {
  for (const [position, peer] of peers.entries()) {
    if (position % IDPS_PER_TURN === IDPS_PER_TURN - 1) await setImmediate();
    // `entryOf` is memoized, so this call does the slow work in advance for the constructor below.
    entryOf(peer);
  }
  return new IdpIndex(peers);
});

/** A search index of IdPs for the chooser. It is built on first use, and sorted once for each language. */
export class IdpIndex {
  private readonly entries: readonly Entry[];
  private readonly languages: ReadonlySet<string>;
  private readonly sorted = new LruCache<readonly Entry[]>(MAX_SORTED_LANGUAGES);

  constructor(peers: readonly Peer[]) {
    this.entries = peers.filter(isDiscoverable).map(entryOf);
    this.languages = new Set(
      this.entries.flatMap(({ peer }) => Object.keys(peer.metadata.names ?? {}).map(mainLanguage)),
    );
  }

  /** Returns the first of the user's languages in which any IdP has a name. */
  languageFor(languages: readonly string[]): string {
    return languages.map(mainLanguage).find((language) => this.languages.has(language)) ?? 'en';
  }

  /**
   * Returns the IdPs that match every word of the search, sorted by name. If a word is a mail address, its local part
   * is ignored.
   */
  find(search: string, language: string, now: number): Peer[] {
    const words = fold(search.replace(/\S*@/g, '')).split(/\s+/).filter(Boolean).slice(0, MAX_SEARCH_WORDS);
    const found: Peer[] = [];
    for (const { peer, words: idpWords } of this.inOrder(language))
      if (words.every((word) => idpWords.includes(word)) && hasCurrentMetadata(peer, now)) found.push(peer);
    return found;
  }

  private inOrder(language: string): readonly Entry[] {
    const cached = this.sorted.get(language);
    if (cached) return cached;
    const { compare } = new Intl.Collator([language, 'en']);
    const named = this.entries.map((entry) => ({ entry, name: localizedNameOf(entry.peer, [language]) }));
    const sorted = named.sort((a, b) => compare(a.name, b.name)).map(({ entry }) => entry);
    this.sorted.set(language, sorted);
    return sorted;
  }
}
