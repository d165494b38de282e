import { beforeAll, expect, test } from 'vitest';
import { LARGE_VALID_INPUTS, LARGEST_VALID, WORST_INPUTS } from '../../bench/hostile/inputs.js';
import { hostileConfiguration } from '../../bench/hostile/peers.js';
import { Agent } from '../support/agent.js';
import { serve } from '../support/command.js';
import { Folder } from '../support/files.js';
import { eventually, freePort } from '../support/net.js';

// The benchmark measures the CPU cost of these inputs. This test checks only whether each is accepted or rejected,
// which shows that every step is charged to the work budget.

let origin: string, logs;
beforeAll(async () => {
  const port = await freePort();
  origin = `http://127.0.0.1:${port}`;
  ({ logs } = await serve(new Folder(hostileConfiguration(port)).root));
});

test.each(Object.entries({ 'The largest valid Response': LARGEST_VALID, ...LARGE_VALID_INPUTS, ...WORST_INPUTS }))(
  '%s',
  async (_, { code, make }) => {
    const { url, body } = make(origin);
    const page = await new Agent().request(url, { method: body ? 'POST' : 'GET', body });
    expect({ code: page.code, isLoggedIn: page.status === 303 }).toEqual({ code, isLoggedIn: !code });
    // The log must name the work limit even when the page does not, because the sender must not learn how much work the
    // plaintext took.
    if (code === 'DECRYPTION_FAILED' || code === 'LIMIT_EXCEEDED')
      expect((await eventually(() => logs.find(({ reference }) => reference === page.reference))).msg).toContain(
        'limits.requestWorkPercent',
      );
  },
);
