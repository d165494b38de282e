import { cpus } from 'node:os';
import { discovery } from './discovery.js';
import { federation } from './federation.js';
import { memory, startUp } from './footprint.js';
import { passwordLogin, scale, singleSignOn } from './http.js';
import { importing } from './importing.js';
import { consume, issue } from './in-process.js';
import { revocation } from './revocation.js';
import { limits } from './limits.js';
import { growth } from './sizes.js';
import { tenants } from './tenants.js';
import { updates } from './updates.js';

const PARTS = {
  issue,
  consume,
  growth,
  limits,
  sso: singleSignOn,
  password: passwordLogin,
  scale,
  federation,
  revocation,
  discovery,
  tenants,
  updates,
  import: importing,
  start: startUp,
  memory,
};

const requestedParts = process.argv.slice(2);
if (requestedParts.some((name) => !(name in PARTS))) {
  console.error(`Usage: npm run bench -- [${Object.keys(PARTS).join('|')}]...`);
  process.exit(2);
}

console.log(`Node ${process.versions.node}, ${cpus().length} cores of ${cpus()[0]?.model}. Figures are medians.`);
for (const [name, part] of Object.entries(PARTS)) {
  if (requestedParts.length > 0 && !requestedParts.includes(name)) continue;
  console.log(`\n${name}`);
  await part();
}
