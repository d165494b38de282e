import { expect, test } from 'vitest';
import { mustRun } from '../support/command.js';
import { idpSite, responseFor } from '../support/flows.js';
import { MockSp } from '../support/mock-peers.js';
import { user } from '../support/site.js';
import { attributeIn, textIn } from '../support/xml.js';

/** Runs one of SimpleSAMLphp's filters on the metadata that its own handler gives, and prints the NameID. */
const SCRIPT = String.raw`
require '/usr/share/simplesamlphp/lib/_autoload.php';
use SimpleSAML\{Configuration, Metadata\MetaDataStorageHandler, Module};
[$scheme, $salt, $idp, $sp, $uid, $folder] = json_decode(stream_get_contents(STDIN));
foreach (['saml20-idp-hosted' => $idp, 'saml20-sp-remote' => $sp] as $set => $entityId)
  file_put_contents("$folder/$set.php", '<?php $metadata = ' . var_export([$entityId => []], true) . ';');
Configuration::setPreLoadedConfig(Configuration::loadFromArray([
  'secretsalt' => $salt,
  'logging.handler' => 'errorlog',
  'metadata.sources' => [['type' => 'flatfile', 'directory' => $folder]],
]));
$metadata = MetaDataStorageHandler::getMetadataHandler();
$state = ['Attributes' => ['uid' => [$uid]]];
$state['Source'] = $state['IdPMetadata'] = $metadata->getMetaData($idp, 'saml20-idp-hosted');
$state['Destination'] = $state['SPMetadata'] = $metadata->getMetaData($sp, 'saml20-sp-remote');
if ($scheme === 'simplesamlphp') {
  (new Module\saml\Auth\Process\PersistentNameID(['attribute' => 'uid'], null))->process($state);
  $nameId = current($state['saml:NameID']);
} else {
  $settings = ['identifyingAttribute' => 'uid', 'nameId' => true];
  (new Module\core\Auth\Process\TargetedID($settings, null))->process($state);
  $nameId = $state['Attributes']['eduPersonTargetedID'][0];
}
echo json_encode([$nameId->getValue(), $nameId->getNameQualifier(), $nameId->getSPNameQualifier()]);
`;

test.each(['simplesamlphp', 'simplesamlphp-targeted'])(
  'the scheme %s gives the value and qualifiers that SimpleSAMLphp’s own class does',
  async (scheme) => {
    const [entityId, salt] = ['https://idp.invalid/bücher', 'sält with: $igns!'];
    const peer = new MockSp('app');
    const uids = ['alice', 'Jürgen', 'Ju\u0308rgen', '山田 太郎😀', ' a!b:3 '];
    const site = await idpSite(peer, {
      idp: { entityId },
      template: { nameId: { format: 'persistent', from: 'uid', scheme, salt } },
      files: { 'users/users.json': { users: uids.map((uid, index) => user(`u${index}`, 'x', { uid: [uid] })) } },
    });
    for (const [index, uid] of uids.entries()) {
      const xml = await responseFor(site, peer, site.agent(), {
        credentials: { username: `u${index}`, password: 'x' },
      });
      const input = JSON.stringify([scheme, salt, entityId, peer.entityId, uid, site.folder.root]);
      const expected = (await mustRun('php', ['-d', 'display_errors=stderr', '-r', SCRIPT], { input })).json();
      expect([
        textIn(xml, 'NameID'),
        attributeIn(xml, 'NameQualifier') ?? null,
        attributeIn(xml, 'SPNameQualifier'),
      ]).toEqual(expected);
    }
  },
);
