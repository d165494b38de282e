import { ERROR_CODES, type ErrorCode } from '../error-codes.js';
import { de } from './de.js';
import { en, type TextName } from './en.js';
import { es } from './es.js';
import { fr } from './fr.js';

type Wording = Readonly<Record<string, string | undefined>>;

export const BUILT_IN: ReadonlyMap<string, Wording> = new Map<string, Wording>([
  ['en', en],
  ['de', de],
  ['fr', fr],
  ['es', es],
]);

/** Every text that can be reworded, by name, in English. */
export const ENGLISH: ReadonlyMap<string, string> = new Map([
  ...Object.entries(en),
  ...Object.entries(ERROR_CODES).map(([code, { message }]) => [`error.${code}`, message] as const),
]);

export const PLACEHOLDER = /\{(\w+)\}/g;
export const placeholdersIn = (text: string): string[] => text.match(PLACEHOLDER) ?? [];

/** The texts of one language. A missing text falls back to English. */
export class Texts {
  constructor(
    readonly language: string,
    private readonly wording: Wording,
  ) {}

  of(name: TextName): string {
    return this.wording[name] ?? en[name];
  }

  /** Returns undefined if the error has no translation, so that its English message is used. */
  ofError(code: ErrorCode): string | undefined {
    return this.wording[`error.${code}`];
  }
}

/**
 * Combines the built-in texts with the admin's, by language. A regional language, such as de-CH, builds on its main
 * language.
 */
export function textsWith(overrides: Readonly<Record<string, Wording>>): ReadonlyMap<string, Texts> {
  const languages = new Set([...BUILT_IN.keys(), ...Object.keys(overrides)]);
  return new Map(
    [...languages].map((language) => {
      const [main = language] = language.split('-');
      return [language, new Texts(language, { ...BUILT_IN.get(main), ...overrides[main], ...overrides[language] })];
    }),
  );
}
