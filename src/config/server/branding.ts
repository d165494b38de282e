import { SignetError } from '../../util/errors.js';
import { dataUrlOf } from '../../util/images.js';
import { decodeText } from '../../util/text.js';
import { ENGLISH, placeholdersIn, type Texts, textsWith } from '../../util/texts/texts.js';
import type { Branding } from '../model.js';
import type { Declared } from '../reading/catalog.js';
import type { Loader } from '../reading/loader.js';
import { nearest } from '../reading/suggest.js';

type Server = Declared<'Server'>;

function stylesheetIn(bytes: Buffer): string {
  // The CSS is put in a style element, and the Content-Security-Policy allows it by its hash. A browser normalises line
  // ends before it computes that hash, so they are normalised here too.
  const css = decodeText(bytes).replace(/\r\n?/g, '\n');
  if (!/<\/style|\0/i.test(css)) return css;
  throw new SignetError('CONFIG_INVALID_VALUE', 'The stylesheet is not plain CSS: it holds "</style" or a NUL.', {
    fix: 'Leave out the style tags.',
  });
}

export async function loadBranding(server: Server, loader: Loader): Promise<Branding> {
  const { logoFile, stylesheetFile, ...configured } = server.value.branding ?? {};
  return {
    ...configured,
    logo: logoFile && (await loader.file(server, ['branding', 'logoFile'], logoFile, 'logo', dataUrlOf)),
    stylesheet:
      stylesheetFile &&
      (await loader.file(server, ['branding', 'stylesheetFile'], stylesheetFile, 'css', stylesheetIn)),
  };
}

/**
 * Checks a page text that the admin has reworded or translated. The built-in English texts define which names exist,
 * and which placeholders each text can have.
 */
function checkText(server: Server, language: string, name: string, text: string, { findings }: Loader): void {
  const path = ['texts', language, name];
  const english = ENGLISH.get(name);
  if (english === undefined) {
    const suggestion = nearest(name, [...ENGLISH.keys()]);
    const fix = suggestion?.isNear
      ? `Did you mean "${suggestion.name}"?`
      : 'Use one of the names that signet texts prints.';
    return server.error(findings, path, 'CONFIG_UNKNOWN_PROPERTY', `There is no text "${name}".`, { fix });
  }
  const allowedPlaceholders = placeholdersIn(english);
  const unknownPlaceholder = placeholdersIn(text).find((placeholder) => !allowedPlaceholders.includes(placeholder));
  if (unknownPlaceholder)
    server.error(findings, path, 'CONFIG_INVALID_VALUE', `This text has no ${unknownPlaceholder} to fill in.`, {
      fix: allowedPlaceholders.length > 0 ? `Use only ${allowedPlaceholders.join(' and ')}.` : 'Leave it out.',
    });
}

export function loadTexts(server: Server | undefined, loader: Loader): ReadonlyMap<string, Texts> {
  if (!server) return textsWith({});
  const configured = server.value.texts;
  for (const [language, texts] of Object.entries(configured)) {
    if (!/^[a-z]{2,3}(-[A-Za-z\d]{2,8})*$/.test(language))
      server.error(
        loader.findings,
        ['texts', language],
        'CONFIG_INVALID_VALUE',
        `"${language}" is not a language tag.`,
        { fix: 'Write it as "de" or "pt-BR".' },
      );
    for (const [name, text] of Object.entries(texts)) checkText(server, language, name, text, loader);
  }
  return textsWith(configured);
}
