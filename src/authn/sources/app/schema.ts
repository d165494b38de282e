import { header, name, object } from '../../../util/schema.js';

export const appUsersSchema = object({
  ...header,
  loginUrl: name
    .refine(
      (text) => /^(https?:\/\/|\/(?![/\\]))[^\s#]*$/i.test(text),
      'a path, or an http or https URL, without a fragment',
    )
    .optional()
    .describe(
      'The application’s own login page, for users who come from its session. After the login, that page must redirect to the URL in its returnTo parameter.',
    ),
  contextClass: name.optional().describe('The AuthnContext class of a login on that page. Default: unspecified.'),
}).describe(
  'The users of an application that embeds Signet. The application passes the functions that find them to createSignet, under this object’s key.',
);
