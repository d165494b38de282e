import { SignetError } from '../../util/errors.js';
import type { Tenants } from '../types.js';

function refuse(): never {
  throw new SignetError('CONFIG_REFERENCE_UNKNOWN', 'This Signet has no tenants.', {
    fix: 'Give createSignet the option tenants, with a load function.',
  }).disguisedAs('INTERNAL_ERROR');
}

const reject = (): Promise<never> => Promise.resolve().then(refuse);

/** `signet.tenants` for an application that has not set the option `tenants`. */
export const NO_TENANTS: Tenants = {
  requireLogin: refuse,
  identity: reject,
  loginResponse: reject,
  logout: reject,
  endSessions: reject,
  connection: reject,
  check: reject,
  refresh: reject,
};
