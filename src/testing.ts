export { createTestIdp } from './library/testing/test-idp.js';
export { TestLoginError } from './library/testing/errors.js';
export type { TestIdp, TestIdpOptions, TestLoginOptions, TestUser } from './library/testing/types.js';
