import type { AnyEndpoint, Deployment } from '../../config/model.js';
import type { Role } from '../../federation/metadata/model.js';
import type { Ask } from '../input.js';
import { endpointNamed } from '../load.js';
import { UsageError } from '../output.js';
import { certificatesIn, readMetadataBytes, soleRoleIn } from './given-files.js';
import type { Preset } from './preset.js';
import { PRESETS } from './presets.js';

/** The flags of `peer add`. */
export interface AddOptions {
  readonly config: string;
  readonly endpoint?: string;
  readonly metadata?: string;
  readonly signer?: string;
  readonly entityId?: string;
  readonly acsUrl?: readonly string[];
  readonly ssoUrl?: string;
  readonly sloUrl?: string;
  readonly certificate?: readonly string[];
  readonly name?: string;
  readonly logo?: string;
  readonly relayState?: string;
  readonly loginUrl?: string;
  readonly preset?: keyof typeof PRESETS;
  readonly nameId?: string;
  readonly attribute?: readonly string[];
}

/** The flags of `peer add`, with every required value filled in. */
export interface NewPeerOptions extends Omit<AddOptions, 'endpoint' | 'preset'> {
  /** The new peer's name in the configuration. */
  readonly key: string;
  readonly endpoint: AnyEndpoint;
  /** The role of the peer, not of the endpoint. */
  readonly role: Role;
  readonly preset?: Preset;
  /** The content of `--metadata`, if it has already been read to choose the endpoint. */
  readonly metadataBytes?: Buffer;
}

/** For each role, the flags that apply only to a peer of that role. */
const FLAGS_ONLY_FOR_PEER_ROLE = { sp: ['acsUrl', 'nameId', 'relayState', 'loginUrl'], idp: ['ssoUrl'] } as const;
const ROLE_NAMES = { sp: 'an application', idp: 'an identity provider' } as const;

const flagOf = (option: string): string => `--${option.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;

function rejectFlags(options: AddOptions, names: readonly (keyof AddOptions)[], reason: string): void {
  const rejectedOption = names.find((name) => options[name] !== undefined);
  if (rejectedOption) throw new UsageError(`${flagOf(rejectedOption)} ${reason}.`);
}

/** Asks for the value of a missing flag. Throws if there is no terminal, or if the answer is empty. */
async function askRequired(ask: Ask | undefined, flag: string, question: string): Promise<string> {
  const answer = await ask?.(question);
  if (answer) return answer;
  throw new UsageError(
    `${flag} is missing: ${question.replace(/^./, (letter) => letter.toLowerCase())}. Nothing was changed.`,
  );
}

/** Returns the peer's role if the flags reveal it. The metadata is read only if it is needed to choose the endpoint. */
async function peerRoleOf(
  key: string,
  { endpoint, preset, acsUrl, ssoUrl, metadata, signer, entityId }: AddOptions,
  { endpoints, server }: Deployment,
): Promise<{ peerRole?: Role; metadataBytes?: Buffer }> {
  const peerRole = preset ? PRESETS[preset].role : acsUrl ? 'sp' : ssoUrl ? 'idp' : undefined;
  if (peerRole || !metadata || endpoint !== undefined || endpoints.size < 2) return { peerRole };
  const metadataBytes = await readMetadataBytes(key, metadata, signer ? await certificatesIn(signer) : [], server);
  return { peerRole: await soleRoleIn(metadataBytes, entityId, server), metadataBytes };
}

/**
 * Returns the local endpoint that `--endpoint` names. Without that flag, it returns the only suitable endpoint, or else
 * asks. An endpoint is suitable if its role is the opposite of the peer's. If the peer's role is unknown, every
 * endpoint is suitable.
 */
async function endpointFor(
  options: AddOptions,
  peerRole: Role | undefined,
  deployment: Deployment,
  ask: Ask | undefined,
): Promise<AnyEndpoint> {
  const suitable = [...deployment.endpoints.values()].filter((endpoint) => endpoint.role !== peerRole);
  if (options.endpoint === undefined && suitable.length === 1 && suitable[0]) return suitable[0];
  const choices = suitable
    .map(({ key, role: endpointRole }) => `${key} for ${ROLE_NAMES[endpointRole === 'idp' ? 'sp' : 'idp']}`)
    .join(', ');
  return endpointNamed(
    deployment,
    options.endpoint ?? (await askRequired(ask, '--endpoint', `The endpoint (${choices})`)),
  );
}

/** Fills in the missing flags. `ask` is given only on a terminal. */
export async function completeOptions(
  key: string,
  options: AddOptions,
  deployment: Deployment,
  ask?: Ask,
): Promise<NewPeerOptions> {
  const { peerRole, metadataBytes } = await peerRoleOf(key, options, deployment);
  const endpoint = await endpointFor(options, peerRole, deployment, ask);
  const role = endpoint.role === 'idp' ? 'sp' : 'idp';
  const preset: Preset | undefined = options.preset && PRESETS[options.preset];
  // An IdP's peers are SPs, and an SP's peers are IdPs. The flags and presets to reject are therefore those for a peer
  // with the endpoint's own role.
  const wrongRoleReason = `is for ${ROLE_NAMES[endpoint.role]}, but a peer of "${endpoint.key}" is ${ROLE_NAMES[role]}`;
  rejectFlags(
    options,
    [...FLAGS_ONLY_FOR_PEER_ROLE[endpoint.role], ...(preset?.role === endpoint.role ? ['preset' as const] : [])],
    wrongRoleReason,
  );
  const completed = { ...options, key, endpoint, role, preset, metadataBytes } as const;

  // Any of these values shows that the admin describes the peer by hand, so Signet does not ask for metadata.
  const firstManualSetting = options.entityId ?? options.acsUrl ?? options.ssoUrl ?? preset?.entityId;
  const metadataLocation =
    options.metadata ??
    (firstManualSetting ? undefined : await ask?.('Its metadata, as a file or URL (or nothing, if it has none)'));
  if (metadataLocation) {
    rejectFlags(options, ['acsUrl', 'ssoUrl', 'sloUrl'], 'cannot go with --metadata, which has the URLs');
    return { ...completed, metadata: metadataLocation };
  }
  rejectFlags(options, ['signer'], 'is for --metadata');
  const entityId =
    options.entityId ?? preset?.entityId ?? (await askRequired(ask, '--metadata or --entity-id', 'Its entity ID'));
  if (role === 'sp') {
    const acsUrl = options.acsUrl ?? [
      preset?.acsUrl?.(entityId) ?? (await askRequired(ask, '--acs-url', 'Its ACS (reply) URL')),
    ];
    return { ...completed, entityId, acsUrl };
  }
  const ssoUrl = options.ssoUrl ?? (await askRequired(ask, '--sso-url', 'Its single sign-on URL'));
  const certificate = options.certificate ?? [await askRequired(ask, '--certificate', 'The file with its certificate')];
  return { ...completed, entityId, ssoUrl, certificate };
}
