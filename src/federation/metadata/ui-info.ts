import { truncate } from '../../util/errors.js';
import { attribute, type Element, elementsAt, textOf, trimmedText } from '../../xml/dom.js';
import type { QName } from '../../xml/namespaces.js';
import type { UiInfo } from './model.js';

/**
 * The length of a URL is limited, because a logo can be a data: URL and the page on which users choose their IdP may
 * list thousands of IdPs.
 */
const MAX_URL_LENGTH = 4096;
const MAX_LANGUAGES = 32;
const MAX_NAME_LENGTH = 200;
const MAX_SEARCH_LENGTH = 1000;

const languageOf = (node: Element): string => truncate(attribute(node, 'xml:lang') ?? '', 20).toLowerCase();
const englishOrFirst = (nodes: readonly Element[]): Element | undefined =>
  nodes.find((node) => languageOf(node).startsWith('en')) ?? nodes[0];
const singleLineText = (node: Element): string => truncate(textOf(node).replace(/\s+/g, ' ').trim(), MAX_NAME_LENGTH);

function readNames(role: Element, entity: Element): Pick<UiInfo, 'displayName' | 'names'> {
  const displayNames = elementsAt(role, 'md:Extensions', 'mdui:UIInfo', 'mdui:DisplayName');
  const nodes =
    displayNames.length > 0 ? displayNames : elementsAt(entity, 'md:Organization', 'md:OrganizationDisplayName');
  const defaultName = englishOrFirst(nodes);
  const namesByLanguage = nodes
    .slice(0, MAX_LANGUAGES)
    .map((node) => [languageOf(node), singleLineText(node)] as const)
    .filter(([language, name]) => /^[a-z]{2,3}(-[a-z\d]+)*$/.test(language) && name);
  return {
    displayName: (defaultName && singleLineText(defaultName)) || undefined,
    // The list is reversed so that the first name for a language overwrites any later one.
    names: namesByLanguage.length > 1 ? Object.fromEntries(namesByLanguage.reverse()) : undefined,
  };
}

export function readUiInfo(role: Element, entity: Element): UiInfo {
  const uiElements = (name: QName): Element[] => elementsAt(role, 'md:Extensions', 'mdui:UIInfo', name);
  const searchHints = [
    ...uiElements('mdui:Keywords'),
    ...elementsAt(role, 'md:Extensions', 'mdui:DiscoHints', 'mdui:DomainHint'),
  ];
  const hasUrlMatching = (pattern: RegExp) => (node: Element) =>
    trimmedText(node).length <= MAX_URL_LENGTH && pattern.test(trimmedText(node));
  const logo = uiElements('mdui:Logo').find(hasUrlMatching(/^(https:\/\/|data:image\/)\S+$/));
  const isSp = role.localName === 'SPSSODescriptor';
  const privacyStatement = isSp
    ? englishOrFirst(uiElements('mdui:PrivacyStatementURL').filter(hasUrlMatching(/^https?:\/\/\S+$/)))
    : undefined;
  return {
    ...readNames(role, entity),
    logo: logo && trimmedText(logo),
    privacyUrl: privacyStatement && trimmedText(privacyStatement),
    // Only an IdP gets search words, because users search for their IdP but never for an SP.
    searchWords: (!isSp && truncate(searchHints.map(singleLineText).join(' '), MAX_SEARCH_LENGTH)) || undefined,
  };
}
