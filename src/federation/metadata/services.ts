import { parseWebUrl } from '../../util/urls.js';
import {
  booleanAttribute,
  children,
  type Element,
  elementsAt,
  integerAttribute,
  trimmedAttribute,
  trimmedText,
} from '../../xml/dom.js';
import { type AttributeService, type Binding, BINDINGS, type RequestedAttribute, type Service } from './model.js';

type Warn = (detail: string) => void;

const MAX_SERVICES = 1000;

/**
 * True for an http or https URL whose host has at most 300 plain ASCII characters, or 80 of any kind. The length is
 * checked before parsing, because normalising an international host name takes quadratic time.
 */
const isWebUrl = (url: string): boolean =>
  /^https?:\/\/(?:[\w.:@[\]-]{1,300}|[^/?#\\\s]{1,80})(?:[/?#]|$)/i.test(url) && parseWebUrl(url) !== undefined;

/** Reads the endpoint elements, such as SingleSignOnService, that use one of the given bindings. */
export function readServices(nodes: readonly Element[], bindings: readonly Binding[], warn: Warn): Service[] {
  if (nodes.length > MAX_SERVICES) warn(`Only the first ${MAX_SERVICES} of its ${nodes[0]?.localName}s are used.`);
  return nodes.slice(0, MAX_SERVICES).flatMap((node) => {
    const binding = bindings.find((name) => BINDINGS[name] === trimmedAttribute(node, 'Binding'));
    if (!binding) return [];
    const location = trimmedAttribute(node, 'Location') ?? '';
    const responseLocation = trimmedAttribute(node, 'ResponseLocation') || undefined;
    // Only web URLs are accepted, because a form that posted to a javascript: URL would run script on this server's
    // origin.
    const invalidUrl = [location, responseLocation ?? location].find((url) => !isWebUrl(url));
    if (invalidUrl === undefined) {
      // An invalid index throws only for HTTP-POST, which is the binding that most logins use.
      const index = binding === 'POST' ? integerAttribute(node, 'index') : lenientIndex(node);
      return [{ binding, location, responseLocation, index }];
    }
    warn(`A ${node.localName} is passed over: "${invalidUrl}" is not an http or https URL.`);
    return [];
  });
}

/**
 * Reads an `index` attribute, and ignores an invalid value instead of throwing. It is for the elements that most logins
 * do not use, where a mistake must not make the whole role unusable.
 */
const lenientIndex = (node: Element): number | undefined => {
  const text = trimmedAttribute(node, 'index') ?? '';
  return /^\d{1,9}$/.test(text) ? Number(text) : undefined;
};

/** Reads a boolean attribute. An absent one is undefined, and an invalid one is false instead of an error. */
const lenientBoolean = (node: Element, name: string): boolean | undefined => {
  const text = trimmedAttribute(node, name);
  return text === undefined ? undefined : /^(true|1)$/i.test(text);
};

/**
 * Sorts the default endpoint first (SAML metadata 2.2.3): the one with isDefault="true", or else the first without
 * isDefault="false".
 */
export function defaultFirst(nodes: Element[], readFlag = booleanAttribute): Element[] {
  const rank = (node: Element): number => [true, undefined, false].indexOf(readFlag(node, 'isDefault'));
  return nodes.toSorted((a, b) => rank(a) - rank(b));
}

export const readDiscoveryResponses = (role: Element): string[] =>
  defaultFirst(elementsAt(role, 'md:Extensions', 'idpdisc:DiscoveryResponse').slice(0, MAX_SERVICES), lenientBoolean)
    .map((node) => trimmedAttribute(node, 'Location') ?? '')
    .filter(isWebUrl);

function readRequestedAttribute(node: Element): RequestedAttribute[] {
  const [name, nameFormat, friendlyName] = ['Name', 'NameFormat', 'FriendlyName'].map(
    (attributeName) => trimmedAttribute(node, attributeName) || undefined,
  );
  const values = children(node, 'saml:AttributeValue').map(trimmedText).filter(Boolean);
  const isRequired = lenientBoolean(node, 'isRequired');
  return name ? [{ name, nameFormat, friendlyName, isRequired, ...(values.length > 0 && { values }) }] : [];
}

export const readAttributeServices = (role: Element): AttributeService[] =>
  defaultFirst(children(role, 'md:AttributeConsumingService').slice(0, MAX_SERVICES), lenientBoolean).map((node) => ({
    index: lenientIndex(node),
    attributes: children(node, 'md:RequestedAttribute').slice(0, MAX_SERVICES).flatMap(readRequestedAttribute),
  }));
