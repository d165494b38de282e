import type { Attributes } from '../base/attributes.js';

export interface User {
  /** The source's own spelling of the name, however it was typed. Persistent NameIDs derive from it. */
  readonly id: string;
  readonly attributes: Attributes;
}

/** Undefined always means no such user or a wrong password. An outage throws. */
export interface PasswordSource {
  readonly kind: 'file' | 'ldap';
  authenticate(name: string, password: string): Promise<User | undefined>;
  find(id: string): Promise<User | undefined>;
  /** The one user with this attribute value; undefined if there are several. */
  findBy(attribute: string, value: string): Promise<User | undefined>;
}

export const DEMO_USER = { name: 'alice', password: 'signet-demo' } as const;
