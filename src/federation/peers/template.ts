import type { Attributes } from '../../util/attributes.js';
import type { ValueType } from '../../xml/value-types.js';
import type { ValueRule } from '../rules/values.js';

export interface AttributeRule extends ValueRule {
  /**
   * If set, the attribute's one value is an identifier of this kind that Signet generates. The inherited `from` or
   * `expression` then supplies the input from which it is derived, not the value itself.
   */
  readonly generate?: 'subject-id' | 'pairwise-id' | 'eduPersonTargetedID';
  /** If set, only these values may be released, because the SP's RequestedAttribute lists them. */
  readonly onlyValues?: readonly string[];
  readonly type?: ValueType;
  readonly nameFormat: string;
  readonly friendlyName?: string;
  readonly mandatory: boolean;
  readonly encrypt: boolean;
}

/** An assertion template: what an IdP puts into an assertion, and which SPs get it. */
export interface Template {
  /** The template's name in the configuration. */
  readonly key: string;
  /** The template applies to an SP that has one of these entity IDs, or that owns one of the ACS URLs below. */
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
