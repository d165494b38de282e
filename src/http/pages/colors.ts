type Rgb = readonly number[];

/** The minimum contrast ratio for text, from success criterion 1.4.3 of the WCAG 2.2 accessibility guidelines. */
const MIN_CONTRAST = 4.5;
const BLACK = [0, 0, 0];
const WHITE = [255, 255, 255];

/** Parses "#rrggbb", or the short form "#rgb", in which each digit is doubled. */
function rgbOf(hex: string): Rgb {
  const digits = hex.length === 4 ? hex.slice(1).replace(/./g, '$&$&') : hex.slice(1);
  return [...Buffer.from(digits, 'hex')];
}

const hexOf = (color: Rgb): string => `#${Buffer.from(color).toString('hex')}`;

/** Returns the relative luminance of an sRGB colour, with the formula and constants of WCAG 2.2. */
function luminance(color: Rgb): number {
  const [red = 0, green = 0, blue = 0] = color
    .map((byte) => byte / 255)
    .map((part) => (part <= 0.04045 ? part / 12.92 : ((part + 0.055) / 1.055) ** 2.4));
  return 0.2126 * red + 0.7152 * green + 0.0722 * blue;
}

function contrast(a: Rgb, b: Rgb): number {
  const ratio = (luminance(a) + 0.05) / (luminance(b) + 0.05);
  return Math.max(ratio, 1 / ratio);
}

const textColorFor = (background: Rgb): Rgb => (contrast(background, WHITE) >= MIN_CONTRAST ? WHITE : BLACK);

/** Returns black or white, whichever is readable on the background. */
export const textColorOn = (background: string): string => hexOf(textColorFor(rgbOf(background)));

/** Returns the colour, moved towards black or white until it is readable on the background. */
export function readableOn(background: string, color: string): string {
  const backgroundRgb = rgbOf(background);
  const original = rgbOf(color);
  const blackOrWhite = textColorFor(backgroundRgb);
  for (let fraction = 0; fraction < 1; fraction += 0.02) {
    const mixed = original.map((byte, channel) => Math.round(byte + fraction * ((blackOrWhite[channel] ?? 0) - byte)));
    if (contrast(mixed, backgroundRgb) >= MIN_CONTRAST) return hexOf(mixed);
  }
  return hexOf(blackOrWhite);
}
