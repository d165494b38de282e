import { BUILT_IN, ENGLISH } from '../util/texts/texts.js';
import { print, printJson, UsageError } from './output.js';

/** Prints one language's built-in page texts as JSON, which the admin can edit and put in the setting Server.texts. */
export function printTexts(language: string): void {
  const wording = BUILT_IN.get(language);
  if (!wording)
    throw new UsageError(
      `Signet has texts in ${[...BUILT_IN.keys()].join(', ')}. For another language, translate those of en.`,
    );
  if (language !== 'en') print('These texts are model-translated.', process.stderr);
  printJson(language === 'en' ? Object.fromEntries(ENGLISH) : wording);
}
