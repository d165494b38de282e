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
      'For users from the application’s session: its login page, which is to send the user on to the parameter returnTo.',
    ),
  contextClass: name
    .optional()
    .describe('For those users: the AuthnContext class of the application’s login. Default: unspecified.'),
}).describe(
  'The users of an application that embeds Signet. It gives their functions to createSignet, under this key.',
);
