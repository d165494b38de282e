export { Strategy } from './library/passport/strategy.js';
export type {
  AuthenticateOptions,
  Profile,
  StrategyOptions,
  VerifiedCallback,
  VerifyWithoutRequest,
  VerifyWithRequest,
} from './library/passport/types.js';
