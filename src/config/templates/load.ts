import type { AttributeRule, ExistingIds, Template } from '../../federation/peers/template.js';
import { SCHEMES } from '../../idp/existing-ids/schemes.js';
import { isPairwise } from '../../idp/name-ids.js';
import { decodeBase64 } from '../../util/base64.js';
import { keyOf } from '../../util/schema.js';
import type { PlannedTemplates } from '../endpoint-plan.js';
import type { Catalog, Declared } from '../reading/catalog.js';
import type { JsonPath } from '../reading/json-file.js';
import type { Loader } from '../reading/loader.js';
import { type ExistingIdSettings, templateFrom } from '../schema/templates.js';

type DeclaredTemplate = Declared<'SamlAssertionConstructionTemplate'>;

const MIN_SHIBBOLETH_SALT_BYTES = 16;

async function loadScheme(
  declared: DeclaredTemplate,
  path: JsonPath,
  { scheme: name, salt: secret, saltEncoding }: ExistingIdSettings,
  loader: Loader,
): Promise<ExistingIds['scheme']> {
  if (!name) return undefined;
  const saltPath = [...path, 'salt'];
  const text = await loader.secret(declared, saltPath, secret);
  const salt = saltEncoding === 'base64' ? decodeBase64(text ?? '') : Buffer.from(text ?? '');
  const report = (severity: 'error' | 'warn', detail: string): undefined =>
    declared[severity](loader.findings, saltPath, 'CONFIG_INVALID_VALUE', detail, {
      fix: 'Copy the salt exactly from the old configuration, and compare a value with signet preview.',
    });
  // `text` is undefined if the secret could not be read, which has been reported.
  if (text !== undefined) {
    if (!salt?.length) report('error', salt ? 'The salt is empty.' : 'The salt is not base64.');
    else if (saltEncoding !== 'base64' && text !== text.trim())
      report('warn', 'The salt begins or ends with white space, which counts as part of it.');
    else if (name.startsWith('shibboleth') && salt.length < MIN_SHIBBOLETH_SALT_BYTES)
      report('warn', `The salt is shorter than the ${MIN_SHIBBOLETH_SALT_BYTES} bytes that Shibboleth requires.`);
  }
  // Only this function holds the salt, so that printing a template can never reveal it.
  return { name, compute: (input) => SCHEMES[name](input, salt ?? Buffer.alloc(0)) };
}

async function loadExistingIds(
  declared: DeclaredTemplate,
  path: JsonPath,
  settings: ExistingIdSettings & Pick<AttributeRule, 'generate'>,
  loader: Loader,
): Promise<ExistingIds | undefined> {
  const { scheme, tableFile, nameQualifier, spNameQualifier, generate } = settings;
  const isScoped = generate === 'pairwise-id' || generate === 'subject-id';
  if (!scheme && !tableFile) return undefined;
  return {
    scheme: await loadScheme(declared, path, settings, loader),
    table:
      (tableFile &&
        (await loader.file(declared, [...path, 'tableFile'], tableFile, ['identifiers', isScoped], async (bytes) =>
          (await import('./id-table.js')).parseIdTable(bytes, isScoped),
        ))) ||
      undefined,
    // SimpleSAMLphp's persistent NameID has no NameQualifier unless its admin asked for one.
    nameQualifier: nameQualifier ?? (scheme === 'simplesamlphp' ? false : undefined),
    spNameQualifier,
  };
}

/** Returns the template with the salts and tables that it names. */
export async function loadTemplate(declared: DeclaredTemplate, loader: Loader): Promise<Template> {
  const { value } = declared;
  const template = templateFrom(value);
  const nameId = { ...template.nameId, existing: await loadExistingIds(declared, ['nameId'], value.nameId, loader) };
  const attributes: AttributeRule[] = [];
  for (const [index, rule] of template.attributes.entries()) {
    const existing = await loadExistingIds(declared, ['attributes', index], value.attributes[index] ?? {}, loader);
    // An eduPersonTargetedID without settings of its own equals the persistent NameID.
    const equalsNameId =
      rule.generate === 'eduPersonTargetedID' && !rule.from && !rule.expression && isPairwise(nameId);
    attributes.push({ ...rule, existing: existing ?? (equalsNameId ? nameId.existing : undefined) });
  }
  return { ...template, nameId, attributes };
}

/** Returns the template that the admin set for one metadata source, if there is one. */
export function templateOf(declared: Declared<'SamlMetadata'>, catalog: Catalog): DeclaredTemplate | undefined {
  const { templateId } = declared.value;
  return templateId
    ? catalog.find(declared, ['templateId'], templateId, 'SamlAssertionConstructionTemplate')[0]
    : undefined;
}

/**
 * Returns an IdP's assertion templates: those for logins, those for attribute queries, and (in `inUse`) the login
 * templates together with any that the admin set for a single metadata source.
 */
export async function planTemplates(idp: Declared<'SamlIdPEndpoint'>, loader: Loader): Promise<PlannedTemplates> {
  const { catalog } = loader;
  const listedIn = (
    property: `${'sso' | 'attribute'}ServiceSamlAssertionConstructionTemplateIds`,
  ): DeclaredTemplate[] | undefined =>
    idp.value[property]?.flatMap((id, index) =>
      catalog.find(idp, [property, index], id, 'SamlAssertionConstructionTemplate'),
    );
  const forLogins = listedIn('ssoServiceSamlAssertionConstructionTemplateIds') ?? [];
  const forQueries = listedIn('attributeServiceSamlAssertionConstructionTemplateIds');
  const metadataSourceKeys = new Set(idp.value.peerSamlMetadataIds.map(keyOf));
  const forPeers = catalog
    .all('SamlMetadata')
    .flatMap((peer) => (metadataSourceKeys.has(peer.key) && templateOf(peer, catalog)) || []);
  const loaded = new Map<DeclaredTemplate, Template>();
  for (const declared of new Set([...forLogins, ...forPeers, ...(forQueries ?? [])]))
    loaded.set(declared, await loadTemplate(declared, loader));
  const templatesOf = (list: DeclaredTemplate[]): Template[] => list.flatMap((declared) => loaded.get(declared) ?? []);
  const login = templatesOf(forLogins);
  return {
    login,
    query: forQueries ? templatesOf(forQueries) : login,
    inUse: [...new Set([...login, ...templatesOf(forPeers)])],
  };
}
