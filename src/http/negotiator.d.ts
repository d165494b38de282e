/** The part of the negotiator package that Signet uses. The package has no types of its own. */
declare module 'negotiator' {
  export default class Negotiator {
    constructor(request: { readonly headers: object });
    languages(available?: string[]): string[];
  }
}
