import type { AnyEndpoint } from '../../config/model.js';
import type { Role } from '../../federation/metadata/model.js';

/**
 * An attribute rule, as it is written in the configuration. It produces the attribute `name`, from the attribute that
 * `from` names, from a CEL `expression`, or else from the attribute of the same name.
 */
export interface WrittenRule {
  readonly name: string;
  readonly [property: string]: unknown;
}

/**
 * The settings that a vendor's documentation requires. `peer add` copies them into the configuration, so nothing refers
 * to a preset afterwards.
 */
export interface Preset {
  /** The role of the peer, not of the endpoint. */
  readonly role: Role;
  readonly name: string;
  /** True for a scheme with several IdPs, which users must be able to tell apart by their own names. */
  readonly hasSeveralProviders?: boolean;
  /** The URL of the vendor's documentation. */
  readonly source: string;
  readonly entityId?: string;
  /** Derives the ACS URL from the entity ID, or returns undefined if the admin must give it. */
  readonly acsUrl?: (entityId: string) => string | undefined;
  readonly nameId?: { readonly format: string; readonly [property: string]: unknown };
  readonly attributes: readonly WrittenRule[];
  /** A CEL expression that must be true for a user to log in. */
  readonly accessRule?: string;
  readonly trimValues?: boolean;
  /** Settings that replace the endpoint's own for this peer. */
  readonly overrides?: Readonly<Record<string, unknown>>;
  /** Further overrides that depend on the local endpoint. */
  readonly overridesFor?: (endpoint: AnyEndpoint) => Readonly<Record<string, unknown>>;
  /** Further overrides that apply if the peer's signing keys are known, so that its signatures can be verified. */
  readonly overridesWithKeys?: Readonly<Record<string, unknown>>;
  /** What the admin must still do. */
  readonly advice: string;
}
