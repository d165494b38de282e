import type { LoginEvent } from '../../http/hook-types.js';
import { standardUriOf } from '../../util/standard-attributes.js';
import type { Profile } from './types.js';

export function profileOf({ endpoint, tenant, tenantId, identity }: LoginEvent): Profile {
  const attributes = Object.fromEntries(
    Object.entries(identity.attributes).map(([name, values = []]) => [
      name,
      values.length > 1 ? [...values] : values[0],
    ]),
  );
  const mail = attributes.mail ?? attributes[standardUriOf('mail')];
  return {
    // The attributes come first, so that none can pose as the issuer, the NameID or the endpoint.
    ...attributes,
    mail,
    email: attributes.email ?? mail,
    issuer: identity.issuer,
    nameID: identity.nameId ?? undefined,
    nameIDFormat: identity.nameIdFormat ?? undefined,
    sessionIndex: identity.sessionIndex ?? undefined,
    endpoint,
    tenant,
    tenantId,
    userId: identity.userId,
    attributes,
  };
}
