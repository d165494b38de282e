import { header, name, object, reference } from '../../../util/schema.js';

export const samlUsersSchema = object({
  ...header,
  endpointId: reference.describe('An SP of this server.'),
  displayName: name.optional().describe('The name on its button, beside other sources. Default: its key.'),
}).describe('Users of upstream IdPs, who log in through an SP of this server. It makes an IdP a broker.');
