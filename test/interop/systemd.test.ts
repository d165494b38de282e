import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { mustRun, PROJECT } from '../support/command.js';

test('systemd-analyze finds no error in the unit, which has an environment file and a state directory', async () => {
  const unit = `${PROJECT}deploy/signet.service`;
  const { stdout, stderr } = await mustRun('systemd-analyze', ['verify', '--man=no', unit]);
  expect(`${stdout}${stderr}`).not.toContain('signet.service');
  expect(readFileSync(unit, 'utf8')).toMatch(/^EnvironmentFile=[^]*^StateDirectory=signet$/m);
});
