import { createRequire } from 'node:module';

/** The advice for a feature that needs a file or a native module of the installed package. */
export const KEEP_OUT_OF_BUNDLE =
  'Keep signet-saml out of the bundle and install it beside the application: use --external:signet-saml with esbuild, or serverExternalPackages with Next.js.';

/**
 * Returns the path of a native package, or of a file that `imports` in package.json names. Returns undefined if there
 * is no such file, as when Signet runs from an application's bundle.
 */
export function installedPath(specifier: string): string | undefined {
  try {
    return createRequire(import.meta.url).resolve(specifier);
  } catch {
    return undefined;
  }
}
