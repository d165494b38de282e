import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

/** The folders of src/, from the lowest layer to the highest. A folder imports only from the layers below its own. */
const LAYERS = [
  ['util'],
  ['xml', 'store'],
  ['security'],
  ['federation'],
  ['saml'],
  ['sp', 'slo'],
  ['authn'],
  ['idp'],
  ['config'],
  ['http'],
  ['library'],
  ['cli'],
];

/** `toSrc` is the pattern of the relative path from these files to src/. */
function layerRule(files, toSrc, forbidden, mayUseExpress) {
  const patterns = forbidden.map((folder) => ({
    regex: `^${toSrc}${folder}/`,
    message: `${folder}/ is not in a lower layer. See docs/architecture.md.`,
  }));
  const paths = mayUseExpress
    ? []
    : [
        {
          name: 'express',
          allowTypeImports: files[0].startsWith('src/library/'),
          message: 'Only http/ knows Express.',
        },
      ];
  return { files, rules: { 'no-restricted-imports': ['error', { patterns, paths }] } };
}

// Subfolders reuse names such as saml/ and store/, so each depth gets its own rule.
const DEPTHS = [1, 2, 3, 4];

const layers = LAYERS.flatMap((layer, level) =>
  layer.flatMap((folder) => {
    const forbidden = LAYERS.slice(level)
      .flat()
      .filter((other) => other !== folder);
    return DEPTHS.map((depth) =>
      layerRule([`src/${folder}/${'*/'.repeat(depth - 1)}*.ts`], '\\.\\./'.repeat(depth), forbidden, folder === 'http'),
    );
  }),
);

export default defineConfig(
  { ignores: ['dist', 'build', 'test-results'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ['{test,bench,scripts}/**/*.ts', '*.ts'], extends: [tseslint.configs.recommended] },
  {
    files: ['src/**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-non-null-assertion': 'error',
      eqeqeq: 'error',
    },
  },
  {
    files: ['src/**/*.ts'],
    ignores: ['src/cli/**', 'src/index.ts'],
    rules: {
      'no-restricted-properties': [
        'error',
        { object: 'process', property: 'env', message: 'Only cli/ reads the environment.' },
        { object: 'process', property: 'argv', message: 'Only cli/ reads the arguments.' },
      ],
    },
  },
  layerRule(['src/index.ts'], '\\./', ['cli'], false),
  layers,
);
