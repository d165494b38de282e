import type { Subject } from '../authn/session.js';
import { BINDINGS } from '../federation/metadata/model.js';
import type { Peer } from '../federation/peers/peer.js';
import type { Template } from '../federation/peers/template.js';
import { loginTemplate } from '../federation/peers/templates.js';
import { signIfRequired } from '../saml/outbound/messages.js';
import { NAME_ID_FORMATS, type NameId } from '../saml/parts/name-id.js';
import { Checks } from '../util/checks.js';
import { type SignetError, signetErrorOrRethrow } from '../util/errors.js';
import { randomToken } from '../util/tokens.js';
import { WorkBudget } from '../util/work-budget.js';
import type { ReleasedAttribute } from './attribute-release.js';
import type { IdpEndpoint } from './endpoint.js';
import { isPairwise, lastingNameId, nameIdAttributesOf } from './name-ids.js';
import { acsServicesFor, selectAcs } from './sso/acs-selection.js';
import { grantFor } from './sso/authorize.js';
import { planLogin } from './sso/plan.js';
import { buildLoginResponse } from './sso/response.js';

/** What an SP would be sent for a user, or the error that would prevent the login. */
export interface Preview {
  readonly template?: Template;
  readonly nameId?: NameId;
  /** For a NameID with a scheme or a table, where its value came from. */
  readonly nameIdOrigin?: string;
  readonly released: readonly ReleasedAttribute[];
  readonly refusal?: SignetError;
}

/** Describes, for an admin, how an assertion template makes its NameID. */
export function describeNameIdRule(template: Template): string {
  const { format, expression } = template.nameId;
  if (format === NAME_ID_FORMATS.transient) return 'new for each session';
  const inputNames =
    nameIdAttributesOf(template.nameId).join(' or ') ||
    (template.nameId.fromImmutableId ? 'the immutable ID' : 'the user ID');
  const derivation = expression ? `expression ${expression.source}` : `from ${inputNames}`;
  return isPairwise(template.nameId) || template.nameId.existing?.scheme ? `pairwise, ${derivation}` : derivation;
}

/**
 * Simulates an IdP-initiated login. The Response is built and signed only to detect errors, and is then discarded.
 * Nothing is stored.
 */
export async function previewLogin(
  idp: IdpEndpoint,
  peer: Peer,
  { user, upstream }: Subject,
  now: number,
): Promise<Preview> {
  const checks = new Checks();
  // The SP's default ACS for browsers is used, or its PAOS (ECP) one if it has no other. If the SP has neither,
  // `selectAcs` throws.
  const [firstService] = [...acsServicesFor(idp, peer), ...acsServicesFor(idp, peer, BINDINGS.PAOS)];
  const acs = selectAcs(peer, firstService ? [firstService] : []);
  const authentication = { instant: now, contextClass: idp.passwordContext, upstream };
  // This session is never stored and has no cookie, so its secret hash, expiry and quota owner are placeholders.
  const session = {
    id: randomToken(),
    endpointId: idp.id,
    userId: user.id,
    secretHash: '',
    expiresAt: now,
    quotaOwner: undefined,
    data: authentication,
  };
  try {
    const plan = planLogin(
      idp,
      { sp: peer.entityId, ...acs },
      { now, checks, audit: {}, budget: new WorkBudget(idp.limits) },
    );
    // The grant is the NameID and the attributes that the SP would get.
    const grant = grantFor(idp, plan, { session, user }, checks);
    await signIfRequired(await buildLoginResponse(idp, plan, { session, user }, grant, now), idp, peer.settings);
    const nameIdOrigin = plan.template.nameId.existing && lastingNameId(idp, plan, { user, upstream }).origin;
    return { template: plan.template, ...grant, nameIdOrigin };
  } catch (thrown) {
    return { template: loginTemplate(peer.templates, acs), released: [], refusal: signetErrorOrRethrow(thrown) };
  }
}
