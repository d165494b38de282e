import { BUILT_IN, ENGLISH } from '../texts/texts.js';
import { print, printJson, UsageError } from './output.js';

/** In the form that Server.texts takes for one language. */
export function printTexts(language: string): void {
  const wording = BUILT_IN.get(language);
  if (!wording)
    throw new UsageError(
      `Signet has texts in ${[...BUILT_IN.keys()].join(', ')}. For another language, translate those of en.`,
    );
  if (language !== 'en') print('These texts are model-translated.', process.stderr);
  printJson(language === 'en' ? Object.fromEntries(ENGLISH) : wording);
}
