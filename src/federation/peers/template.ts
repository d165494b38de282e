import type { Attributes } from '../../util/attributes.js';
import type { ValueType } from '../../xml/value-types.js';
import type { ValueRule } from '../rules/values.js';

/** The entity IDs of the two parties, and the user's value of `from` or `expression`. */
export interface IdInput {
  readonly idp: string;
  readonly sp: string;
  readonly user: string;
}

export interface IdRow {
  readonly user: string;
  readonly value: string;
  readonly line: number;
  /** False if the row has a deactivationDate. */
  readonly isActive: boolean;
}

/** The identifiers that another product stored. */
export interface IdTable {
  /** The IdPs that the rows name. If there are none, the rows apply to any IdP. */
  readonly idps: readonly string[];
  /** Returns one SP's rows. Only `byValue` includes those that are deactivated. */
  rowsFor(idp: string, sp: string): Record<'byUser' | 'byValue', ReadonlyMap<string, IdRow>> | undefined;
}

/** How an identifier keeps the values that another product issued. */
export interface ExistingIds {
  readonly scheme?: { readonly name: string; readonly compute: (input: IdInput) => string };
  readonly table?: IdTable;
  /** Whether the NameID has each qualifier, if that is not left to its format. */
  readonly nameQualifier?: boolean;
  readonly spNameQualifier?: boolean;
}

export interface AttributeRule extends ValueRule {
  /**
   * If set, the attribute's one value is an identifier of this kind that Signet generates. The inherited `from` or
   * `expression` then supplies the input from which it is derived, not the value itself.
   */
  readonly generate?: 'subject-id' | 'pairwise-id' | 'eduPersonTargetedID';
  readonly existing?: ExistingIds;
  readonly fromImmutableId?: false;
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
  /** How long the SP's session may last, from the time of the assertion. */
  readonly sessionLifetimeSeconds?: number;
  readonly nameId: Pick<ValueRule, 'from' | 'expression'> & {
    readonly format: string;
    readonly pairwise: boolean;
    readonly fromImmutableId?: boolean;
    readonly existing?: ExistingIds;
  };
  readonly attributes: readonly AttributeRule[];
}
