import type { UserSourceType } from '../source-type.js';
import { brokerMethod } from './method.js';
import { samlUsersSchema } from './schema.js';
import { BrokerSource } from './source.js';

export const samlSourceType: UserSourceType<typeof samlUsersSchema, BrokerSource> = {
  schema: samlUsersSchema,
  load({ endpointId }, loader) {
    const spId = loader.spEndpointId(['endpointId'], endpointId);
    return spId === undefined ? undefined : new BrokerSource(spId);
  },
  loginMethod: brokerMethod,
};
