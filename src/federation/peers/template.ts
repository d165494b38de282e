import type { Attributes } from '../../util/attributes.js';
import type { ValueType } from '../../xml/value-types.js';
import type { ValueRule } from '../rules/values.js';

export interface AttributeRule extends ValueRule {
  /**
   * If set, the attribute's one value is a generated identifier, and `from` or `expression` only supplies its input.
   */
  readonly generate?: 'subject-id' | 'pairwise-id' | 'eduPersonTargetedID';
  /** If set, the SP has requested only these values. */
  readonly onlyValues?: readonly string[];
  readonly type?: ValueType;
  readonly nameFormat: string;
  readonly friendlyName?: string;
  readonly mandatory: boolean;
  readonly encrypt: boolean;
}

/** An assertion template: what an IdP puts into an assertion, and which SPs get it. */
export interface Template {
  readonly key: string;
  readonly entityIds: readonly string[];
  readonly assertionConsumerServiceUrls: readonly string[];
  /** The template also applies to an SP that has any of these entity attribute values, such as an entity category. */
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
