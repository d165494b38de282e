import { z } from 'zod';
import { USER_SOURCE_SCHEMAS } from '../../authn/sources/table.js';
import { idpSchema, spSchema } from './endpoints.js';
import { keystoreSchema } from './keystore.js';
import { metadataSchema } from './peers.js';
import { serverSchema } from './server.js';
import { templateSchema } from './templates.js';

/** The schema of each kind of configuration object, by the name that an object gives in its `type`. */
export const KINDS = {
  Server: serverSchema,
  Keystore: keystoreSchema,
  SamlIdPEndpoint: idpSchema,
  SamlSPEndpoint: spSchema,
  SamlMetadata: metadataSchema,
  SamlAssertionConstructionTemplate: templateSchema,
  ...USER_SOURCE_SCHEMAS,
};

export type Kind = keyof typeof KINDS;
export type ValueOf<K extends Kind> = z.output<(typeof KINDS)[K]>;

/** The JSON Schema of one configuration file. */
export function jsonSchema(): object {
  const kinds = Object.entries(KINDS);
  const definitions = kinds.map(
    ([kind, schema]) =>
      [kind, { ...z.toJSONSchema(schema, { io: 'input', target: 'draft-7' }), $schema: undefined }] as const,
  );
  // An object can state its kind in any of three properties, and the kind may follow a namespace that ends in "." or
  // "#".
  const schemaByKindRules = kinds.flatMap(([kind]) => {
    const namesKindIn = (property: string): object => ({
      required: [property],
      properties: { [property]: { type: 'string', pattern: `(^|[.#])${kind}$` } },
    });
    return { if: { anyOf: ['type', '@odata.type', 'dp'].map(namesKindIn) }, then: { $ref: `#/definitions/${kind}` } };
  });
  const type = {
    description: 'The kind of this object.',
    anyOf: [{ enum: Object.keys(KINDS) }, { type: 'string', pattern: '\\.' }],
  };
  const objectRef = { $ref: '#/definitions/Object' };
  return {
    $schema: 'http://json-schema.org/draft-07/schema#',
    title: 'Signet configuration',
    allowComments: true,
    allowTrailingCommas: true,
    anyOf: [objectRef, { type: 'array', items: objectRef }],
    definitions: {
      Object: { type: 'object', properties: { type }, allOf: schemaByKindRules },
      ...Object.fromEntries(definitions),
    },
  };
}
