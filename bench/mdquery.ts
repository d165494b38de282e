import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { SP_KEY } from './fixture.js';
import { writeFiles } from './processes.js';

export interface Cost {
  readonly seconds: number;
  /** The peak resident memory. */
  readonly megabytes: number;
}

/**
 * Measures Shibboleth SP’s mdquery as it reads an aggregate from a file, verifies the signature without schema
 * validation, and finds one entity.
 */
export async function mdquery(aggregate: Buffer, entityId: string): Promise<Cost> {
  const folder = writeFiles({ 'all.xml': aggregate, 'signer.pem': SP_KEY.certificate.pem });
  const config = `<SPConfig xmlns="urn:mace:shibboleth:3.0:native:sp:config">
<ApplicationDefaults entityID="urn:bench"><Sessions/>
<MetadataProvider type="XML" validate="false" reloadChanges="false" path="${folder}/all.xml">
<MetadataFilter type="Signature" certificate="${folder}/signer.pem"/></MetadataProvider></ApplicationDefaults>
<SecurityPolicyProvider type="XML" path="/etc/shibboleth/security-policy.xml"/></SPConfig>`;
  writeFiles({ 'shibboleth2.xml': config }, folder);
  const { stdout, stderr } = await promisify(execFile)('/usr/bin/time', ['-f', '%e %M', 'mdquery', '-e', entityId], {
    env: { ...process.env, SHIBSP_CONFIG: `${folder}/shibboleth2.xml` },
  });
  if (!stdout.includes(`entityID="${entityId}"`))
    throw new Error(`mdquery did not find ${entityId}:\n${stdout}${stderr}`);
  const [seconds = NaN, kibibytes = NaN] = stderr.trim().split(/\s+/).slice(-2).map(Number);
  return { seconds, megabytes: (kibibytes * 1024) / 1e6 };
}
