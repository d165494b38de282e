import { SignetError } from './errors.js';

/** The limit is low because the image is embedded in every page that shows it. */
const MAX_IMAGE_BYTES = 128 * 1024;

const IMAGE_TYPES: readonly (readonly [type: string, start: RegExp])[] = [
  ['png', /^\x89PNG/],
  ['jpeg', /^\xff\xd8\xff/],
  ['gif', /^GIF8[79]a/],
  ['webp', /^RIFF.{4}WEBP/s],
  ['svg+xml', /<svg[\s>]/],
];

/** Detects the image type from the content. SVG is safe here, because browsers run no scripts in an `img` element. */
export function dataUrlOf(image: Buffer): string {
  const start = image.toString('latin1', 0, 4096);
  const [type] = IMAGE_TYPES.find(([, signature]) => signature.test(start)) ?? [];
  if (type && image.length <= MAX_IMAGE_BYTES) return `data:image/${type};base64,${image.toString('base64')}`;
  throw new SignetError('CONFIG_INVALID_VALUE', type ? `The image has ${image.length} bytes.` : 'It is not an image.', {
    fix: `Give a PNG, JPEG, GIF, WebP or SVG file of at most ${MAX_IMAGE_BYTES / 1024} KiB.`,
  });
}
