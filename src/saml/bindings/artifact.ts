import { hash, randomBytes } from 'node:crypto';
import { decodeBase64 } from '../../util/base64.js';
import { SignetError } from '../../util/errors.js';

/**
 * A type 4 artifact (SAML bindings 3.6.4). It consists of the type code (2 bytes), the index of the service that
 * resolves it (2), the SHA-1 of its issuer's entity ID (20), and a random MessageHandle (20).
 */
export interface Artifact {
  /** The artifact in canonical base64. */
  readonly text: string;
  readonly serviceIndex: number;
  /** The SHA-1 of the issuer's entity ID, in hexadecimal. */
  readonly sourceId: string;
}

const TYPE_CODE = 4;
const ARTIFACT_BYTES = 44;

export const sourceIdOf = (entityId: string): string => hash('sha1', entityId);

/** Creates an artifact. Its service index is 0, the index of Signet's only ArtifactResolutionService. */
export const newArtifact = (entityId: string): string =>
  Buffer.concat([Buffer.of(0, TYPE_CODE, 0, 0), Buffer.from(sourceIdOf(entityId), 'hex'), randomBytes(20)]).toString(
    'base64',
  );

export function readArtifact(text: string): Artifact {
  const bytes = decodeBase64(text);
  if (bytes?.length !== ARTIFACT_BYTES || bytes.readUInt16BE(0) !== TYPE_CODE)
    throw new SignetError(
      'BINDING_INVALID',
      `The artifact is not ${ARTIFACT_BYTES} bytes of type ${TYPE_CODE}, in base64.`,
    );
  return {
    text: bytes.toString('base64'),
    serviceIndex: bytes.readUInt16BE(2),
    sourceId: bytes.toString('hex', 4, 24),
  };
}
