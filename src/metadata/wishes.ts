import type { Limits } from '../base/limits.js';
import { children, descendants, isNamed, trimmedAttribute, trimmedText } from '../xml/dom.js';
import { parseXml } from '../xml/parse.js';
import type { RequestedAttribute } from './model.js';
import { readAttributeServices } from './services.js';

/** What an SP’s metadata asks of a login. It shapes a new template. */
export interface SpWishes {
  readonly nameIdFormats: readonly string[];
  readonly attributes: readonly RequestedAttribute[];
  /** It has a key for nothing else. A key for any use is often listed by an SP that cannot decrypt. */
  readonly wantsEncryption: boolean;
}

export function readWishes(bytes: Buffer, entityId: string, limits: Limits): SpWishes {
  const root = parseXml(bytes, 'metadata', limits);
  const entity = [root, ...descendants(root)].find(
    (node) => isNamed(node, 'md:EntityDescriptor') && trimmedAttribute(node, 'entityID') === entityId,
  );
  const roles = entity ? children(entity, 'md:SPSSODescriptor') : [];
  return {
    nameIdFormats: roles.flatMap((role) => children(role, 'md:NameIDFormat')).map(trimmedText),
    attributes: roles.flatMap(readAttributeServices)[0]?.attributes ?? [],
    wantsEncryption: roles
      .flatMap((role) => children(role, 'md:KeyDescriptor'))
      .some((node) => trimmedAttribute(node, 'use') === 'encryption'),
  };
}
