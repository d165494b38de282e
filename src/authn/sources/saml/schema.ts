import { header, name, object, reference } from '../../../util/schema.js';

export const samlUsersSchema = object({
  ...header,
  endpointId: reference.describe('The SP endpoint of this server through which the users log in.'),
  displayName: name
    .optional()
    .describe('The label of this source’s button, if the login page offers several sources. Default: its key.'),
}).describe('Users of upstream IdPs, who log in through an SP of this server. It makes an IdP a broker.');
