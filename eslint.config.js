import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

/** From the ground up. A folder imports only from the floors below its own. */
const FLOORS = [
  ['base'],
  ['xml', 'pki', 'store', 'rules', 'texts'],
  ['xmlsec', 'hsm'],
  ['metadata'],
  ['peers'],
  ['saml', 'users'],
  ['config', 'sessions'],
  ['factors'],
  ['idp', 'sp', 'logout'],
  ['login', 'inspect', 'runtime'],
  ['account', 'api'],
  ['http'],
  ['cli'],
];

function layerRule(files, forbidden, mayUseExpress) {
  const patterns = forbidden.map((folder) => ({
    regex: `^(\\./|(\\.\\./)+)${folder}/`,
    message: `${folder}/ is not on a lower floor. See docs/architecture.md.`,
  }));
  const paths = mayUseExpress
    ? []
    : [{ name: 'express', allowTypeImports: files[0] === 'src/api/**', message: 'Only http/ knows Express.' }];
  return { files, rules: { 'no-restricted-imports': ['error', { patterns, paths }] } };
}

const layers = FLOORS.flatMap((floor, level) =>
  floor.map((folder) => {
    const notBelow = FLOORS.slice(level).flat();
    const forbidden = notBelow.filter((other) => other !== folder);
    return layerRule([`src/${folder}/**`], forbidden, folder === 'http');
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
  layerRule(['src/error*.ts'], FLOORS.flat(), false),
  layerRule(['src/index.ts'], ['cli'], false),
  layers,
);
