import type { Role } from '../federation/metadata/model.js';
import type { DeclaredAs } from './reading/catalog.js';

export type DeclaredEndpoint = DeclaredAs<'SamlIdPEndpoint' | 'SamlSPEndpoint'>;

export const roleOf = ({ kind }: DeclaredEndpoint): Role => (kind === 'SamlIdPEndpoint' ? 'idp' : 'sp');

/**
 * Returns an endpoint's ID, which is unique in the server. It includes the role, because an IdP and an SP may have the
 * same `key` (the name of the configuration object).
 */
export const endpointIdOf = (declared: DeclaredEndpoint): string => `${roleOf(declared)}:${declared.key}`;
