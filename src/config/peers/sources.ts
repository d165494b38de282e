import type { RemoteSource } from '../../federation/feeds/remote-source.js';
import { loadMetadata } from '../../federation/metadata/load.js';
import type { MetadataDocument } from '../../federation/metadata/model.js';
import type { ReadOptions } from '../../federation/metadata/reader.js';
import { requireShortLived, requireUsable } from '../../federation/metadata/validity.js';
import { scopeWarnings } from '../../federation/peers/scopes.js';
import type { PeerRules } from '../../federation/peers/settings.js';
import type { Template } from '../../federation/peers/template.js';
import type { AlgorithmPolicy } from '../../security/algorithms.js';
import { Crl, crlWarnings } from '../../security/revocation/crl.js';
import { parseName } from '../../security/x509/names.js';
import { digestOf } from '../../util/tokens.js';
import { isHttpsOrLoopback, redactedUrl } from '../../util/urls.js';
import { endpointIdOf } from '../declared-endpoint.js';
import type { ServerSettings } from '../model.js';
import type { Declared } from '../reading/catalog.js';
import { type Loader, sourceName } from '../reading/loader.js';
import { loadTemplate, templateOf } from '../templates/load.js';
import {
  checkConfiguredUrls,
  type ConfiguredKeys,
  documentFromSettings,
  loadConfiguredKeys,
  loadLogo,
} from './described-peer.js';
import { withoutValidUntil } from './expiry.js';

const SOURCE_PROPERTIES = ['file', 'xml', 'url', 'mdqUrl', 'endpointId', 'entityId'] as const;

/**
 * One SamlMetadata object, which is a source of peers. Unless it is invalid, it has exactly one of `document`,
 * `remote`, `query` and `localIds`.
 */
export interface DeclaredSource {
  readonly declared: Declared<'SamlMetadata'>;
  /** The property that says where the metadata comes from. */
  readonly sourceProperty: (typeof SOURCE_PROPERTIES)[number];
  /** True for the admin's own file or text, which is never refreshed. */
  readonly isStatic: boolean;
  /**
   * Where the metadata comes from, as text for the admin: a file name, a URL, or "this server". It is not a web origin.
   */
  readonly origin: string;
  /** The admin's settings for all peers from this source. */
  readonly rules: PeerRules;
  readonly template?: Template;
  readonly keys: ConfiguredKeys;
  readonly document?: MetadataDocument;
  /** Set for a `url`, which is fetched again at intervals. */
  readonly remote?: RemoteSource;
  /** Set for an `mdqUrl`, which is a service that is queried for one entity at a time. */
  readonly query?: RemoteSource;
  /** Set for an `endpointId`: the IDs of this server's endpoints that it names. */
  readonly localIds?: readonly string[];
}

async function loadRules(declared: Declared<'SamlMetadata'>, loader: Loader): Promise<PeerRules> {
  const { crlFiles, signerSubjects, displayName, relayState, loginUrl, attributes, ...value } = declared.value;
  const { requireAttributes, accessRule, allowQueriesForAnyUser, allowUnsignedLogout, ignoreNameIdPolicy } = value;
  const { crlUrls, revocation: method, refreshSeconds, certificatePolicies } = value;
  const crlsByFile: Crl[][] = [];
  for (const [index, file] of crlFiles.entries())
    crlsByFile.push(
      // 'crls' is part of the loader's cache key. `false` says that the CRL comes from a file, and was not fetched.
      (await loader.file(declared, ['crlFiles', index], file, 'crls', (bytes) => Crl.load(bytes, false))) ?? [],
    );
  const crls = crlsByFile.flat();
  for (const { thisUpdate, nextUpdate = Infinity } of crls)
    loader.findings.markStaleAtNext(loader.now, thisUpdate, nextUpdate);
  for (const [index, fileCrls] of crlsByFile.entries())
    for (const warning of crlWarnings(fileCrls, loader.now, crls, Boolean(method) || crlUrls.length > 0))
      loader.findings.warn(declared.json.place(['crlFiles', index]), warning);
  const subjects = signerSubjects.flatMap((text) => parseName(text) ?? []);
  return {
    sourceKey: declared.key,
    crls,
    revocation: method || crlUrls.length > 0 ? { crlUrls, method, refreshSeconds } : undefined,
    certificatePolicies,
    signerSubjects: subjects,
    displayName,
    logo: await loadLogo(declared, loader),
    relayState,
    loginUrl,
    requireSecondFactor: value.requireSecondFactor,
    domains: value.domains,
    attributes,
    trimValues: value.trimValues,
    requireAttributes,
    accessRule,
    allowQueriesForAnyUser,
    allowUnsignedLogout,
    allowVaryingAcsQuery: value.allowVaryingAcsQuery,
    ignoreNameIdPolicy,
  };
}

function mdqSourceOf(
  declared: Declared<'SamlMetadata'>,
  mdqUrl: string,
  options: ReadOptions,
  { proxies, metadataCacheDirectory }: ServerSettings,
  { findings }: Loader,
): RemoteSource | undefined {
  const {
    key,
    value: { refreshSeconds },
  } = declared;
  if (options.signers.length === 0)
    return declared.error(
      findings,
      ['mdqUrl'],
      'CONFIG_CONFLICT',
      'Answers from an mdqUrl must be signed, but there is no signerCertificateFile.',
      {
        fix: 'Set signerCertificateFile to the federation’s certificate.',
      },
    );
  const url = mdqUrl.replace(/(\/entities)?\/*$/, '');
  const id = digestOf(url, JSON.stringify([options, refreshSeconds, metadataCacheDirectory]));
  return { id, key, url, options, refreshSeconds, proxies };
}

/**
 * Loads one SamlMetadata object. A file is read now, and a URL is fetched later. `policy` has the algorithms that the
 * endpoints using this source allow, and applies to the metadata's own signature.
 */
export async function loadPeerSource(
  declared: Declared<'SamlMetadata'>,
  policy: AlgorithmPolicy,
  server: ServerSettings,
  loader: Loader,
): Promise<DeclaredSource | undefined> {
  const {
    file = '',
    xml,
    url,
    endpointId,
    signerCertificateFile,
    entityIds,
    refreshSeconds,
    overrides,
  } = declared.value;
  const { findings } = loader;
  if (overrides.allowLegacyAlgorithms?.includes('RSA1_5')) {
    const detail = 'RSA1_5 cannot be allowed for one peer, because it exposes the key that all peers share.';
    declared.error(findings, ['overrides', 'allowLegacyAlgorithms'], 'CONFIG_CONFLICT', detail, {
      fix: 'Allow it on an endpoint that serves only this peer, with a key of its own.',
    });
  }
  for (const scopeProblem of scopeWarnings(declared.value.scopes ?? []))
    declared.error(findings, ['scopes'], 'CONFIG_INVALID_VALUE', scopeProblem, {
      fix: 'Write it in RE2’s syntax, which has no look-around or back-reference.',
    });
  const rules = await loadRules(declared, loader);
  const declaredTemplate = templateOf(declared, loader.catalog);
  const template = declaredTemplate && (await loadTemplate(declaredTemplate, loader));
  const signers = signerCertificateFile
    ? await loader.certificates(declared, ['signerCertificateFile'], signerCertificateFile)
    : [];
  const [sourceProperty, secondProperty] = SOURCE_PROPERTIES.filter(
    (property) => declared.value[property] !== undefined,
  );
  if (!sourceProperty || secondProperty) {
    const detail = `It needs exactly one of file, xml, url, mdqUrl, endpointId and entityId, but has ${sourceProperty ? `${sourceProperty} and ${secondProperty}` : 'none'}.`;
    return declared.error(findings, secondProperty ? [secondProperty] : [], 'CONFIG_CONFLICT', detail, {
      fix: 'Give one of them.',
    });
  }
  checkConfiguredUrls(declared, loader);
  const { ignoreValidUntil } = declared.value;
  const isStatic = sourceProperty === 'file' || sourceProperty === 'xml';
  if (ignoreValidUntil && !isStatic)
    declared.error(findings, ['ignoreValidUntil'], 'CONFIG_CONFLICT', 'ignoreValidUntil is for a file only.', {
      fix: 'Remove it. For a url, validUntil is what stops an old copy from being served again.',
    });
  if (Buffer.byteLength(rules.relayState ?? '') > server.limits.relayStateBytes)
    declared.error(findings, ['relayState'], 'CONFIG_CONFLICT', 'relayState is longer than limits.relayStateBytes.');
  // `signers` is undefined only if signerCertificateFile failed to load, and that error has already been reported.
  if (!signers) return undefined;
  const common = {
    declared,
    sourceProperty,
    isStatic,
    rules,
    template,
    keys: await loadConfiguredKeys(declared, loader),
  };
  const { entityId } = declared.value;
  if (entityId !== undefined)
    return { ...common, origin: declared.json.file, document: documentFromSettings(declared, entityId) };
  const options: ReadOptions = {
    signers: signers.map(({ summary }) => summary.base64),
    legacy: overrides.allowLegacyAlgorithms ?? policy.legacy,
    blocked: overrides.blockedAlgorithms ?? policy.blocked,
    maxValidityDays: declared.value.maxValidityDays,
    skewSeconds: declared.value.validUntilSkewSeconds,
    entityIds,
    limits: server.limits,
  };

  if (endpointId !== undefined) {
    const localEndpoints = loader.catalog.find(
      declared,
      [sourceProperty],
      endpointId,
      'SamlIdPEndpoint',
      'SamlSPEndpoint',
    );
    return { ...common, origin: 'this server', localIds: localEndpoints.map(endpointIdOf) };
  }
  if (declared.value.mdqUrl !== undefined) {
    const query = mdqSourceOf(declared, declared.value.mdqUrl, options, server, loader);
    return query && { ...common, origin: redactedUrl(query.url), query };
  }
  if (url !== undefined) {
    if (!isHttpsOrLoopback(new URL(url)) && signers.length === 0) {
      const detail = 'Anyone on the network could replace metadata that comes unsigned over plain http.';
      return declared.error(findings, [sourceProperty], 'CONFIG_CONFLICT', detail, {
        fix: 'Use https, or set signerCertificateFile.',
      });
    }
    return {
      ...common,
      origin: redactedUrl(url),
      remote: {
        // Sources with the same ID share one fetcher, and a reload keeps a fetcher whose ID is unchanged.
        id: digestOf(url, JSON.stringify(options)),
        key: declared.key,
        url,
        options,
        refreshSeconds,
        proxies: server.proxies,
      },
    };
  }
  // Expiry is not checked here, so that the passing of time never prevents a start. `requireUsable` is therefore given
  // the time -Infinity, at which nothing has expired. An expired peer is refused later, when it is used.
  const readDocument = async (bytes: Buffer): Promise<MetadataDocument> => {
    const document = await loadMetadata(bytes, options);
    requireUsable(document, -Infinity);
    requireShortLived(document, options, loader.now);
    return ignoreValidUntil ? withoutValidUntil(document) : document;
  };
  // The XML declaration is removed, because the text is already decoded, whatever encoding it names.
  const fileOrText = xml === undefined ? file : { text: xml.replace(/^\s*(<\?xml\s[^>]*\?>)?/, '') };
  return {
    ...common,
    origin: sourceName(declared, fileOrText),
    // The parsed document is cached, and `[options, ignoreValidUntil]` is part of the cache key.
    document: await loader.file(declared, [sourceProperty], fileOrText, [options, ignoreValidUntil], readDocument),
  };
}
