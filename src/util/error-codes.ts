/** `message` is safe to show to the sender of the request. Specific values belong in each error's own detail. */
interface ErrorDefinition {
  readonly httpStatus: number;
  readonly message: string;
  readonly fix: string;
}

const define = (httpStatus: number, message: string, fix: string): ErrorDefinition => ({ httpStatus, message, fix });

const messages = {
  BINDING_INVALID: define(
    400,
    'The request does not carry a readable SAML message.',
    'Start again from the application. If it recurs, check that the sender uses the binding that this URL serves.',
  ),
  PARAMETER_REPEATED: define(400, 'The request repeats a parameter.', 'Send each parameter once.'),
  LIMIT_EXCEEDED: define(
    413,
    'The request exceeds one of this server’s limits.',
    'Send less, or raise the named limit under Server.limits.',
  ),
  TEXT_ENCODING: define(400, 'The text is not in a readable character encoding.', 'Save it as UTF-8.'),
  XML_MALFORMED: define(400, 'The XML is not well formed.', 'Use the document exactly as its producer wrote it.'),
  XML_DTD_FORBIDDEN: define(
    400,
    'The XML has a document type declaration.',
    'Remove the DOCTYPE. SAML needs no DTD and no entities.',
  ),
  XML_INSTRUCTION_FORBIDDEN: define(
    400,
    'The message has a processing instruction.',
    'Have the sender leave out processing instructions.',
  ),
  XML_DUPLICATE_ID: define(
    400,
    'Two elements have the same ID.',
    'Have the sender give each element its own ID. This can be a signature-wrapping attempt.',
  ),
  XML_ILLEGAL_CHARACTER: define(
    400,
    'A value holds a character that XML cannot carry.',
    'Remove the control character from the value.',
  ),
  MESSAGE_INVALID: define(
    400,
    'The SAML message lacks a required part or has a malformed one.',
    'Have the sender follow the SAML 2.0 schema.',
  ),
  MESSAGE_UNEXPECTED: define(
    400,
    'This URL does not take that kind of SAML message.',
    'Send it to the URL that the metadata gives for it.',
  ),
  VERSION_UNSUPPORTED: define(400, 'The message is not SAML 2.0.', 'Set the peer to SAML 2.0.'),
  ISSUER_UNKNOWN: define(
    403,
    'The other party is not known to this endpoint.',
    'Add its metadata to peerSamlMetadataIds, or correct the entity ID on either side.',
  ),
  DESTINATION_MISMATCH: define(
    403,
    'The message was addressed to another URL.',
    'Correct the URL at the peer, or publicUrl here, or add it to the endpoint’s URLs for that service.',
  ),
  DESTINATION_MISSING: define(
    403,
    'The signed message has no Destination.',
    'Have the peer set Destination on signed messages.',
  ),
  MESSAGE_EXPIRED: define(
    403,
    'The message is too old.',
    'Start again. If it recurs, synchronise both clocks, or raise maxMessageAgeSeconds.',
  ),
  MESSAGE_FROM_FUTURE: define(
    403,
    'The message is dated in the future.',
    'Synchronise both clocks, or raise clockSkewSeconds.',
  ),
  MESSAGE_REPLAYED: define(
    403,
    'The message has been used before.',
    'Start again. Reloading a page or going back sends the old message.',
  ),
  SOAP_ENVELOPE_INVALID: define(
    400,
    'The SOAP envelope is malformed.',
    'Send a SOAP 1.1 envelope whose Body holds one SAML message.',
  ),
  BINDING_UNAVAILABLE: define(
    409,
    'The two sides have no usable binding in common.',
    'Have the peer publish the service on HTTP-Redirect or HTTP-POST.',
  ),
  PEER_UNREACHABLE: define(
    502,
    'The other party did not give a usable answer.',
    'Check that the location in its metadata is up and reachable from this server.',
  ),
  ARTIFACT_UNKNOWN: define(
    403,
    'The artifact has expired, has been used, or was made for another party.',
    'Start again. With several IdP nodes, set Server.store so that they share state.',
  ),
  CHANNEL_BINDINGS_MISMATCH: define(
    403,
    'The client and the application do not see the same TLS connection.',
    'Remove whatever ends TLS between them. The SP must sign a request that has channel bindings.',
  ),
};

const signatures = {
  SIGNATURE_MISSING: define(403, 'The message is not signed.', 'Turn on signing at the peer.'),
  ASSERTION_NOT_SIGNED: define(
    403,
    'The assertion has no signature of its own.',
    'Have the IdP sign the assertion, or set wantAssertionsSigned to false to accept a signed Response.',
  ),
  SIGNATURE_MALFORMED: define(
    403,
    'The signature does not follow SAML’s profile.',
    'The peer must use one enveloped signature with one Reference to the signed element’s ID.',
  ),
  SIGNATURE_MISPLACED: define(
    403,
    'A signature is not on the element that it signs.',
    'Have the peer sign only the message and its assertion. This can be a signature-wrapping attempt.',
  ),
  SIGNATURE_INVALID: define(
    403,
    'The signature is not valid.',
    'Load the peer’s current metadata, and check that nothing rewrites the message on its way.',
  ),
  DIGEST_MISMATCH: define(
    403,
    'The content was changed after it was signed.',
    'Use the exact bytes that were sent. Reformatting XML breaks its signature.',
  ),
  SIGNER_UNTRUSTED: define(
    403,
    'The signing key is not in the sender’s metadata.',
    'Load the peer’s current metadata. If it publishes a CA, set certPathValidationEnabled.',
  ),
  SIGNER_SUBJECT_MISMATCH: define(
    403,
    'The signer may not sign for this sender.',
    'If this certificate is the peer’s, add its subject to signerSubjects.',
  ),
  REDIRECT_NEEDS_CERTIFICATE: define(
    403,
    'A Redirect signature carries no certificate, so a CA alone cannot verify it.',
    'Use HTTP-POST, or publish the signer’s own certificate beside the CA.',
  ),
  ALGORITHM_UNSUPPORTED: define(
    403,
    'An algorithm is not supported.',
    'Choose one of the algorithms in docs/signing-and-encryption.md.',
  ),
  ALGORITHM_LEGACY: define(
    403,
    'A weak algorithm or key is used.',
    'Have the peer use a current one, or list it in allowLegacyAlgorithms.',
  ),
  ALGORITHM_BLOCKED: define(
    403,
    'An algorithm is not allowed here.',
    'Have the peer use another, or take it out of blockedAlgorithms.',
  ),
};

const encryption = {
  DECRYPTION_FAILED: define(
    403,
    'The encrypted content could not be accepted.',
    'Give the peer this endpoint’s current metadata, so that it encrypts to the right certificate.',
  ),
  DECRYPTION_KEY_MISSING: define(
    403,
    'This endpoint has no decryption key.',
    'Set keystore.decryptionKeyAlias, or turn off encryption at the peer.',
  ),
  UNSIGNED_CBC_REFUSED: define(
    403,
    'CBC ciphertext is not covered by a signature.',
    'Have the peer use AES-GCM or sign the whole message, or turn off refuseUnsignedCbc.',
  ),
  ASSERTION_NOT_ENCRYPTED: define(
    403,
    'The assertion is not encrypted.',
    'Have the IdP encrypt assertions, or turn off enforceAssertionEncryption.',
  ),
  ENCRYPTION_KEY_MISSING: define(
    409,
    'The other party has no usable encryption key.',
    'Have it publish an RSA or EC encryption certificate, or turn off encryption in its overrides.',
  ),
};

const certificates = {
  CERTIFICATE_MALFORMED: define(403, 'A certificate cannot be read.', 'Supply an X.509 certificate as PEM or DER.'),
  CERTIFICATE_PATH_NOT_FOUND: define(
    403,
    'No chain leads from the signer to a trusted certificate.',
    'Have the peer imprint its whole chain, and check that its metadata holds a CA of that chain.',
  ),
  CERTIFICATE_PATH_TOO_COMPLEX: define(
    403,
    'The certificates allow too many paths to try.',
    'Have the peer send only the certificates of its own chain.',
  ),
  CERTIFICATE_SIGNATURE_INVALID: define(
    403,
    'A certificate was not signed by its issuer.',
    'Replace it with the certificate that the CA issued.',
  ),
  CERTIFICATE_EXPIRED: define(
    403,
    'A certificate has expired.',
    'Ask the peer for a renewed one, or for its current metadata.',
  ),
  CERTIFICATE_NOT_YET_VALID: define(
    403,
    'A certificate is not valid yet.',
    'Check the clock, or wait for the certificate’s start date.',
  ),
  CERTIFICATE_NOT_CA: define(
    403,
    'A certificate was issued by one that is not a CA.',
    'Issue it from a certificate whose basicConstraints has cA true.',
  ),
  CERTIFICATE_PATH_LENGTH: define(
    403,
    'The chain is longer than a CA allows.',
    'Shorten the chain, or reissue the CA with a larger pathLenConstraint.',
  ),
  CERTIFICATE_KEY_USAGE: define(
    403,
    'A certificate’s key usage does not allow this use.',
    'Reissue it with digitalSignature for a signer, or keyCertSign for a CA.',
  ),
  CERTIFICATE_NAME_CONSTRAINT: define(
    403,
    'A certificate has a name that its CA may not issue.',
    'Reissue it with names inside the CA’s nameConstraints.',
  ),
  CERTIFICATE_EXTENSION_UNKNOWN: define(
    403,
    'A certificate has an unknown critical extension.',
    'Reissue it without that extension, or publish the signer’s own certificate.',
  ),
  CERTIFICATE_POLICY_UNSUPPORTED: define(
    403,
    'A certificate has more policies or mappings than Signet processes.',
    'Reissue it with fewer, or anchor the path below it.',
  ),
  CERTIFICATE_POLICY_UNMET: define(
    403,
    'No acceptable certificate policy holds for the whole chain.',
    'Have the certificate issued under a policy that each of its CAs allows, and that certificatePolicies lists.',
  ),
  CERTIFICATE_REVOKED: define(403, 'A certificate has been revoked.', 'The peer needs a new key and certificate.'),
  CRL_MALFORMED: define(403, 'A revocation list cannot be read.', 'Supply an X.509 CRL as PEM or DER.'),
  CRL_UNAVAILABLE: define(
    403,
    'A certificate has no current, valid revocation list.',
    'Supply a current CRL from each CA of the path, by crlUrls, revocation or crlFiles. The console shows how each fetch went.',
  ),
  OCSP_UNAVAILABLE: define(
    403,
    'A certificate has no current, valid OCSP answer.',
    'Check its responder from this machine. Signet keeps asking, and the console shows how that went.',
  ),
  OCSP_INVALID: define(
    502,
    'An OCSP answer was not accepted, so the last good one stays in use.',
    'Tell the CA. It must be fresh, about that certificate, and signed by the CA or a responder that it authorised.',
  ),
  REVOCATION_FETCH_FAILED: define(
    502,
    'A revocation list or an OCSP answer could not be fetched.',
    'Check the URL from this machine. Signet keeps trying, and uses the last good one until it expires.',
  ),
};

const logins = {
  STATUS_NOT_SUCCESS: define(403, 'The other party reported a failure.', 'Look up the status in its log.'),
  ASSERTION_MISSING: define(
    403,
    'The response holds no assertion.',
    'Check the IdP’s log, and that it releases an assertion to this SP.',
  ),
  ASSERTION_MULTIPLE: define(
    403,
    'The message holds an assertion where none may be.',
    'Have the IdP put assertions directly in the Response, or in an Advice. This can be a signature-wrapping attempt.',
  ),
  ASSERTION_SUBJECTS_DIFFER: define(
    403,
    'The response’s assertions are not about one user.',
    'Have the IdP give each the same NameID, or send one assertion. This can be an attempt to join two logins.',
  ),
  ISSUER_MISMATCH: define(
    403,
    'The message comes from another party than expected.',
    'The response, its assertion and the request must all belong to one peer.',
  ),
  AUDIENCE_MISMATCH: define(
    403,
    'The assertion is meant for another application.',
    'Set the audience at the IdP to this endpoint’s entityId, character for character.',
  ),
  RECIPIENT_MISMATCH: define(
    403,
    'The assertion is meant for another URL.',
    'Correct the ACS URL at the IdP, or set assertionConsumerServiceUrl to the one that it has.',
  ),
  CONFIRMATION_INVALID: define(
    403,
    'The assertion has no usable bearer confirmation.',
    'The IdP must send a bearer SubjectConfirmation with Recipient and NotOnOrAfter.',
  ),
  STRICT_RESPONSE_UNMET: define(
    403,
    'The response lacks a part that this service requires.',
    'Have the IdP send that part, or set strictResponses to false in its overrides.',
  ),
  ASSERTION_EXPIRED: define(
    403,
    'The assertion has expired.',
    'Start again. If it recurs, synchronise both clocks, or raise clockSkewSeconds.',
  ),
  ASSERTION_NOT_YET_VALID: define(
    403,
    'The assertion is not valid yet.',
    'Synchronise both clocks, or raise clockSkewSeconds.',
  ),
  CONDITION_UNKNOWN: define(
    403,
    'The assertion has a condition that is not understood.',
    'Have the IdP leave out that condition.',
  ),
  AUTHN_STATEMENT_MISSING: define(
    403,
    'The assertion does not say that the user logged in.',
    'Have the IdP send an AuthnStatement, or set requireAuthnStatement to false.',
  ),
  AUTHN_NOT_FRESH: define(403, 'The IdP did not ask the user to log in again.', 'Have the IdP honour ForceAuthn.'),
  USER_ID_MISSING: define(
    403,
    'The assertion does not identify one user.',
    'Have the IdP send a NameID, or set userIdAttribute to an attribute with one value.',
  ),
  SCOPE_MISMATCH: define(
    403,
    'The identity provider is not authoritative for this user’s domain.',
    'If the domain is really this IdP’s, have it publish a shibmd:Scope for it, or list it in the peer’s scopes.',
  ),
  IN_RESPONSE_TO_MISMATCH: define(
    403,
    'The response and its assertion answer different requests.',
    'Have the IdP put the same InResponseTo on both.',
  ),
  REQUEST_UNKNOWN: define(
    403,
    'The request that this message answers has expired or is already answered.',
    'Start again. With several nodes, set Server.store so that they share state.',
  ),
  UNSOLICITED_REFUSED: define(
    403,
    'This login was not begun here.',
    'Start at the application, or set allowUnsolicitedResponses for IdP-initiated login.',
  ),
  UNSOLICITED_BEFORE_START: define(
    403,
    'The assertion was issued before this server started.',
    'Log in again. The memory store cannot know whether it was used before the restart.',
  ),
  ASSERTION_LOGGED_OUT: define(403, 'This login was logged out before it arrived.', 'Log in again.'),
  BROWSER_MISMATCH: define(
    403,
    'This login was begun in another browser.',
    'Start again in this browser, with cookies allowed, at the host name in publicUrl.',
  ),
  APP_HOOK_FAILED: define(
    500,
    'The application could not finish this step.',
    'Fix the function that the log names. It belongs to the application, not to Signet.',
  ),
  RETURN_TO_REFUSED: define(400, 'The address to return to is on another site.', 'Add its origin to returnToOrigins.'),
  DISCOVERY_RETURN_REFUSED: define(
    400,
    'The address to return to is not in the application’s metadata.',
    'Have the SP publish it as an idpdisc:DiscoveryResponse, and load that metadata here.',
  ),
  ACCESS_DENIED: define(
    403,
    'Your account is not allowed to use this application.',
    'Ask its administrator for access. The rule is the peer’s requireAttributes or accessRule.',
  ),
  ACS_UNKNOWN: define(
    403,
    'The return address is not in the application’s metadata.',
    'Load the SP’s current metadata, or correct the ACS URL that it sends.',
  ),
  BINDING_UNSUPPORTED: define(
    400,
    'The response cannot be sent on the requested binding.',
    'Have the SP ask for HTTP-POST. For Artifact, set enableArtifact, and load metadata that has such an ACS.',
  ),
  TEMPLATE_MISSING: define(
    403,
    'No assertion template serves this application.',
    'Set templateId on its SamlMetadata, or list a template that names it in entityIds, or one that names nobody.',
  ),
  NAME_ID_POLICY: define(
    400,
    'The requested kind of NameID is not available.',
    'Change the template’s nameId.format or the SP’s request, or set ignoreNameIdPolicy on the peer.',
  ),
  RULE_FAILED: define(
    403,
    'A rule could not be applied to this account.',
    'Try it with signet preview. Guard what may be missing, or use map(), which takes an empty list.',
  ),
  GROUP_OVERAGE: define(
    403,
    'Your account is in too many groups for its provider to list them.',
    'In the Entra application’s group claim, send only the groups assigned to the application, or use app roles.',
  ),
  ATTRIBUTE_MISSING: define(
    403,
    'The account lacks a value that this application needs.',
    'Give the user that attribute, or change the template.',
  ),
  ATTRIBUTE_SERVICE_UNKNOWN: define(
    400,
    'The request names a set of attributes that its metadata does not have.',
    'Load the SP’s current metadata, or correct the AttributeConsumingServiceIndex that it sends.',
  ),
  CONSENT_DECLINED: define(
    403,
    'You declined, so none of your details were sent.',
    'Start again at the application to be asked again.',
  ),
  CONSENT_NEEDED: define(
    403,
    'You have not yet agreed to what this application is sent.',
    'Log in to it once with a browser.',
  ),
  AUTHN_CONTEXT_UNAVAILABLE: define(
    403,
    'The requested way of logging in is not available.',
    'Have the SP ask for a context that the IdP provides, or for none.',
  ),
  PASSIVE_LOGIN_IMPOSSIBLE: define(
    403,
    'The user is not logged in, and the request forbids asking.',
    'Repeat the request without IsPassive.',
  ),
  SUBJECT_MISMATCH: define(
    403,
    'Another user is logged in than the one asked for.',
    'Log out, then log in as the user that the application names.',
  ),
  SUBJECT_UNSUPPORTED: define(
    400,
    'The request names its user in a way that cannot be met.',
    'Have the SP send a plain NameID in the Subject, or a login_hint in its place.',
  ),
  PROXY_RESTRICTED: define(
    403,
    'This login may not be passed on.',
    'Relax the upstream ProxyRestriction or the request’s ProxyCount.',
  ),
  IDP_NOT_LISTED: define(
    403,
    'None of the identity providers that the application accepts is available here.',
    'Add one from the request’s IDPList as a peer of the broker’s SP, or have the application list another.',
  ),
  PRINCIPAL_UNKNOWN: define(
    403,
    'The subject is not known.',
    'Ask about a NameID that was issued to this peer, or set allowQueriesForAnyUser.',
  ),
  LOGOUT_SUBJECT_MISMATCH: define(
    403,
    'The logout request does not match the login, so the user may still be logged in.',
    'Have the peer sign the request, and send back the NameID and SessionIndex of the login unchanged. With python3-saml, pass name_id, name_id_format and session_index to logout().',
  ),
  LOGIN_EXPIRED: define(400, 'This login took too long.', 'Go back to the application and start again.'),
  CSRF_INVALID: define(
    403,
    'The form did not come from this browser’s session.',
    'Allow cookies for this site, and use the form again.',
  ),
  CREDENTIALS_INVALID: define(401, 'The user name or password is wrong.', 'Check both and try again.'),
  ACCOUNT_EXPIRED: define(403, 'Your account has expired.', 'Have the directory’s administrator extend it.'),
  ACCOUNT_UNUSABLE: define(
    403,
    'Your account is disabled, or may not log in now or from here.',
    'Have the directory’s administrator enable it, or lift its limits on hours and workstations.',
  ),
  ACCOUNT_LOCKED: define(
    401,
    'The directory has locked the account after too many wrong passwords.',
    'Wait for its lockout to end, or unlock it there. The user is told only that the password is wrong.',
  ),
  PASSWORD_EXPIRED: define(
    403,
    'Your password has expired, or must be changed before you can log in.',
    'Change it in the directory, such as by logging in to Windows. Signet cannot change it.',
  ),
  LOGIN_THROTTLED: define(
    429,
    'There have been too many failed attempts. Try again in a few minutes.',
    'Wait for Server.throttle.windowSeconds, or use a browser that has logged in before.',
  ),
  PASSWORD_ATTEMPTS_EXHAUSTED: define(
    401,
    'The account has had too many wrong passwords in a row.',
    'Have the user log in with a passkey or a browser that they have used before, change the password, or run signet user unlock. The user is told only that the password is wrong.',
  ),
  DEMO_USER_REFUSED: define(
    403,
    'The demo user works only on loopback.',
    'Remove alice from the users file, or give her a new password with signet user add.',
  ),
};

const factors = {
  CODE_INVALID: define(
    401,
    'That code is wrong, or has been used.',
    'Enter the app’s next code, or a recovery code. If the app’s codes never work, set the phone’s clock.',
  ),
  PASSKEY_INVALID: define(
    401,
    'That passkey was not accepted.',
    'Use one that was added to this account, at the host name in publicUrl.',
  ),
  SECOND_FACTOR_MISSING: define(
    403,
    'This login needs a second factor, and your account has none. Ask your administrator for an enrolment link.',
    'Send the user a link from signet user invite.',
  ),
  SECOND_FACTOR_NEEDED: define(
    409,
    'You must keep one second factor. Add another before you remove this one.',
    'Add another first, or have an admin run signet user reset-factors.',
  ),
  FRESH_LOGIN_NEEDED: define(
    403,
    'Log in again before you change your account.',
    'Log in with the password and a second factor, or with a passkey.',
  ),
  FACTOR_UNKNOWN: define(
    409,
    'Your account does not have that second factor, so nothing was removed.',
    'Reload the account page. The factor may have been removed in another browser.',
  ),
  TOO_MANY_PASSKEYS: define(409, 'Your account has as many passkeys as it can hold.', 'Remove one first.'),
  INVITATION_INVALID: define(
    403,
    'This enrolment link has expired, has been used, or is for another account.',
    'Make a new one with signet user invite.',
  ),
  FACTORS_UNREADABLE: define(
    503,
    'Your second factors cannot be checked at the moment.',
    'Restore the secondFactor.secret that they were stored under, or list it in previousSecrets. If it is lost, run signet user reset-factors.',
  ),
  OIDC_RESPONSE_INVALID: define(
    403,
    'The provider’s answer was not accepted.',
    'Check clientId, clientSecret and the redirect URI at the provider, and both clocks.',
  ),
  USER_ID_CLASH: define(
    403,
    'Your account’s name could be taken for another’s.',
    'Rename the user, or give the other user source another key.',
  ),
};

const service = {
  NOT_FOUND: define(404, 'There is no page at this address.', 'Check the URL against the endpoint’s metadata.'),
  METHOD_NOT_ALLOWED: define(
    405,
    'This address does not take that HTTP method.',
    'Use the binding that the metadata gives for this URL.',
  ),
  REQUEST_INVALID: define(
    400,
    'The request cannot be read.',
    'Send a complete, uncompressed request with the documented parameters.',
  ),
  ADMIN_HOST_REFUSED: define(
    403,
    'The console is not served under this host name.',
    'Use its address, or add the name to Server.admin.hostNames.',
  ),
  ADMIN_TOKEN_REQUIRED: define(
    401,
    'The console needs its token.',
    'Send Server.admin.token as a bearer token, or as the password that the browser asks for.',
  ),
  STORE_UNAVAILABLE: define(
    503,
    'The service is unavailable for the moment.',
    'Check that Redis is up, reachable and lets Signet’s user in, or that the embedded store’s disk has room. Service returns by itself.',
  ),
  STORE_LOST: define(
    503,
    'The service is unavailable for the moment.',
    'Restore a backup with signet store import. To start afresh without anyone’s second factors, remove Server.store.id and run signet store init.',
  ),
  STORE_FULL: define(
    503,
    'The service is unavailable for the moment.',
    'Raise the limit that the log names, under Server.limits.',
  ),
  STORE_RECORD_UNREADABLE: define(
    503,
    'The service is unavailable for the moment.',
    'Run the same release on every node, and let nothing else write under Signet’s Redis prefix.',
  ),
  USER_SOURCE_UNAVAILABLE: define(
    503,
    'Accounts cannot be checked at the moment. Try again shortly.',
    'Check the user source: its URL, certificate, bind credentials and search base.',
  ),
  TENANT_UNAVAILABLE: define(
    503,
    'Logins for this organisation are unavailable.',
    'See what tenants.check says of the tenant, and that the application’s load and keyOf work.',
  ),
  SERVER_BUSY: define(
    503,
    'Too many logins are waiting. Try again shortly.',
    'Add nodes, or raise Server.throttle.concurrentHashes on a machine with more cores.',
  ),
  LISTEN_FAILED: define(
    500,
    'The server cannot listen on its address.',
    'Stop whatever holds the port, or change Server.listen or Server.admin.',
  ),
  INTERNAL_ERROR: define(
    500,
    'Something went wrong on this server.',
    'This is a fault in Signet. Report it with the log line that has this reference.',
  ),
};

const keystores = {
  KEYSTORE_MALFORMED: define(
    400,
    'The file is not a readable PKCS#12 or JKS keystore.',
    'Export it again as PKCS#12, and copy it in binary mode.',
  ),
  KEYSTORE_IS_JKS: define(
    400,
    'The file is a JCEKS keystore, which Signet does not read, or a JKS keystore, which it does not write.',
    'Convert it: keytool -importkeystore -srckeystore OLD.jks -destkeystore NEW.p12 -deststoretype PKCS12',
  ),
  KEYSTORE_IS_PEM: define(
    400,
    'The file is PEM, not PKCS#12.',
    'Convert it: openssl pkcs12 -export -inkey KEY.pem -in CERT.pem -certfile CHAIN.pem -name ALIAS -out NEW.p12',
  ),
  KEYSTORE_PASSWORD_WRONG: define(
    400,
    'The keystore password is wrong, or the file was altered: its MAC does not match.',
    'Correct keystorePassword, or SIGNET_KEYSTORE_PASSWORD for a command.',
  ),
  KEY_PASSWORD_WRONG: define(
    400,
    'The key password is wrong.',
    'Correct signingKeyPassword or decryptionKeyPassword, or SIGNET_KEY_PASSWORD for a command.',
  ),
  KEYSTORE_ALIAS_MISSING: define(
    400,
    'The keystore has no such entry.',
    'Use one of the aliases that signet keys list shows.',
  ),
  KEYSTORE_ALIAS_TAKEN: define(400, 'The keystore already has that alias.', 'Choose another alias.'),
  KEY_CERTIFICATE_MISMATCH: define(
    400,
    'The private key does not match its certificate.',
    'Export the key again with the certificate that was issued for it.',
  ),
  KEY_UNSUITABLE: define(
    400,
    'The key does not suit its use.',
    'Sign with RSA or a NIST P-curve and a matching signatureAlgorithm; decrypt with RSA or a P-curve.',
  ),
  HSM_MODULE_MISSING: define(
    500,
    'The native module for PKCS#11, pkcs11js, is not installed.',
    'Install a C++ compiler, make, Python and Node’s headers, and install Signet again with its optional dependencies.',
  ),
  HSM_UNAVAILABLE: define(
    503,
    'The service is unavailable for the moment.',
    'Check the PKCS#11 library, the token’s label, and that Signet’s user can reach the device. Service returns by itself.',
  ),
  HSM_PIN_REFUSED: define(
    503,
    'The service is unavailable for the moment.',
    'Correct keystorePassword, which is the PIN. This process does not try the same one again.',
  ),
  ROTATION_OUT_OF_ORDER: define(
    400,
    'That step of the key rollover is not the next one.',
    'Run signet keys rotate without a step to see where the rollover stands.',
  ),
};

const metadata = {
  METADATA_INVALID: define(
    400,
    'The document is not usable SAML 2.0 metadata.',
    'Get the peer’s metadata again, unedited.',
  ),
  METADATA_ENTITY_UNUSABLE: define(
    400,
    'Part of an entity’s metadata is unusable.',
    'Ask the peer to correct its metadata.',
  ),
  METADATA_EXPIRED: define(
    403,
    'The other party’s metadata has expired.',
    'Get its current metadata, best by url so that it stays fresh. For a file there is also ignoreValidUntil.',
  ),
  METADATA_VALIDITY_TOO_LONG: define(
    400,
    'The metadata would stay valid for too long.',
    'Have its publisher set a nearer validUntil, or raise maxValidityDays.',
  ),
  METADATA_QUERY_LIMITED: define(
    429,
    'Too many unknown parties have been asked for. Try again shortly.',
    'Look for a flood of invented entity IDs, and check Server.trustProxy. Peers that are already cached are not affected.',
  ),
  ENTITY_ID_CHANGED: define(
    400,
    'The metadata has changed its entity ID, so the last good copy keeps serving.',
    'If the peer really has a new entity ID, or more of them, list them in entityIds.',
  ),
  METADATA_FETCH_FAILED: define(
    502,
    'The metadata could not be fetched.',
    'Check the url from this machine. Signet keeps trying, and serves the last good copy.',
  ),
  METADATA_CACHE_FAILED: define(
    500,
    'The copy of the metadata on disk is unusable.',
    'Make Server.metadataCacheDirectory writable.',
  ),
};

const configuration = {
  FILE_UNREADABLE: define(
    400,
    'A file cannot be read.',
    'Check its path and permissions. Paths are relative to the file that names them.',
  ),
  FILE_UNWRITABLE: define(400, 'A file cannot be written.', 'Check the folder’s permissions and free space.'),
  INPUT_UNRECOGNISED: define(
    400,
    'The input is nothing that Signet can inspect.',
    'Give XML, base64, a form body, a Redirect URL, a HAR file, PKCS#12, JKS or certificates.',
  ),
  BACKUP_INVALID: define(
    400,
    'The input is not a whole backup of a store. Nothing was imported.',
    'Give the output of signet store export, unedited, as UTF-8.',
  ),
  CONFIG_SYNTAX: define(
    400,
    'The file is not valid JSON.',
    'Correct the JSON at that line. Comments and trailing commas are allowed.',
  ),
  CONFIG_DUPLICATE_PROPERTY: define(400, 'A property is given twice.', 'Keep one of them.'),
  CONFIG_UNKNOWN_PROPERTY: define(
    400,
    'A property is not known.',
    'Remove it. docs/configuration.md lists every property.',
  ),
  CONFIG_UNKNOWN_KIND: define(
    400,
    'An object’s kind is missing or not known.',
    'Set "type" to one of the kinds in docs/configuration.md.',
  ),
  CONFIG_INVALID_VALUE: define(400, 'A value is missing or not allowed.', 'See the property in docs/configuration.md.'),
  CONFIG_DUPLICATE_KEY: define(400, 'Two objects of one kind have the same key.', 'Give each its own key.'),
  CONFIG_REFERENCE_UNKNOWN: define(400, 'A reference names no object.', 'Use the key of an object of that kind.'),
  CONFIG_SECRET_MISSING: define(400, 'A secret cannot be found.', 'Set the environment variable, or create the file.'),
  RULE_INVALID: define(400, 'An expression is not valid.', 'See docs/rules.md for what a rule can use.'),
  DEMO_PASSWORD: define(
    400,
    'The keystore has the demo’s password, which everyone knows.',
    'Make a real set-up with signet init DIR --url URL, or a new keystore with signet keys generate.',
  ),
  CONFIG_CONFLICT: define(400, 'Two settings contradict each other.', 'Change one of them.'),
  CONFIG_CLASH: define(
    400,
    'Two endpoints share a URL, or a service has the path of a page.',
    'Give each endpoint its own contextPath or publicUrl, and its own service URLs.',
  ),
  UNSIGNED_LOGINS: define(
    400,
    'These settings accept unsigned logins, so anyone can log in as anyone.',
    'Set signatureValidationPolicy to "required". Only a test system should set allowUnsignedLogins.',
  ),
  ANCHOR_SHARED: define(
    400,
    'Two peers share a CA anchor, so either could sign as the other.',
    'Give each peer its own SamlMetadata with its own signerSubjects.',
  ),
  SIGNING_KEY_NOT_ANCHORED: define(
    400,
    'No published certificate anchors the signing key.',
    'List the signing key’s alias, or a CA of its chain, in signingPublicKeyAliases.',
  ),
};

const warnings = {
  CHAIN_NOT_IMPRINTED: define(
    200,
    'Peers cannot build the path from the signer to the published CA.',
    'Set imprintCertificates to true.',
  ),
  ONLY_CA_PUBLISHED: define(
    200,
    'Only a CA is published for signing, which Shibboleth, mellon, SimpleSAMLphp and most other peers do not accept.',
    'Also publish the signer’s certificate: add the signing key’s alias to signingPublicKeyAliases.',
  ),
  ANCHOR_UNPINNED: define(
    200,
    'Any certificate under this CA can sign for the peer.',
    'Set signerSubjects on its SamlMetadata.',
  ),
  CERTIFICATE_EXPIRING: define(
    200,
    'A certificate expires within 30 days.',
    'Ask the peer for a renewed one, or for its current metadata.',
  ),
  METADATA_EXPIRING: define(200, 'A metadata file expires within 30 days.', 'Load it by url, or set ignoreValidUntil.'),
  PEER_UNUSED: define(
    200,
    'No endpoint lists this SamlMetadata, so it has no effect.',
    'Add its key to an endpoint’s peerSamlMetadataIds, or remove it.',
  ),
  SETTING_INEFFECTIVE: define(
    200,
    'A setting has no effect here.',
    'Remove it, or change the setting that overrules it.',
  ),
  CRL_UNUSABLE: define(
    200,
    'A revocation list cannot show that a certificate is good. Those that it lists are still refused.',
    'Supply each CA’s current, complete CRL.',
  ),
  ALGORITHM_WEAK: define(
    200,
    'A weak algorithm or key is configured.',
    'Use a current one as soon as the peer allows.',
  ),
  PEER_SHADOWED: define(
    200,
    'Two sources describe the same entity, and one is ignored.',
    'Remove one, or narrow the aggregate with entityIds.',
  ),
  ENTITY_ID_UNPINNED: define(
    200,
    'The configuration does not say which entities a metadata URL may describe.',
    'List them in entityIds.',
  ),
  PEER_URL_CONTESTED: define(
    200,
    'A peer lists a URL that may be another peer’s.',
    'Name SPs in a template’s entityIds, not by ACS URL.',
  ),
  PEER_MISMATCH: define(
    200,
    'A peer’s metadata does not fit this endpoint’s settings.',
    'Change the setting in the peer’s overrides, or have the peer change its metadata.',
  ),
  SAML2INT_UNMET: define(
    200,
    'The endpoint’s metadata lacks something that the saml2int deployment profile wants.',
    'Add it under publish. Federations check these points when you register.',
  ),
  STORE_SETTING_UNSAFE: define(
    200,
    'A setting of Redis can lose records, or let one peer fill it.',
    'Set maxmemory-policy to noeviction, and give Redis twice the room that Server.limits allow.',
  ),
  STORE_NOT_PERSISTENT: define(
    200,
    'Redis has no append-only file, so a restart can lose second factors. A password alone then logs those users in, or enrols a new factor.',
    'Set appendonly to yes, and back up with signet store export.',
  ),
  STORE_NO_REPLICA: define(
    200,
    'The Redis primary has no replica, so a failover cannot replace it, and second factors and replay records have only one copy.',
    'Add a replica, or bring back the one that is down.',
  ),
  STORE_ID_MISSING: define(
    200,
    'The store has no ID, so Signet cannot tell a lost store from a new one. After such a loss a password alone would log in.',
    'Run signet store init.',
  ),
  LOG_LINES_DROPPED: define(
    200,
    'Log lines were dropped, because the log could not be written for too long.',
    'Check whatever reads standard output, or the disk that it goes to.',
  ),
  RESTART_NEEDED: define(200, 'A changed setting takes effect only at a restart.', 'Restart Signet.'),
  UNVERIFIED: define(
    200,
    'The content was decoded, not verified. Trust nothing in it.',
    'Give --config and --endpoint for a message, --signer for metadata, or --anchor for certificates.',
  ),
  NAME_ID_WHITE_SPACE: define(
    200,
    'The NameID begins or ends with white space, which Signet keeps.',
    'Set trimValues on the IdP’s SamlMetadata, or have the IdP write its values without line breaks or indentation.',
  ),
  DISTRIBUTION_LISTS_COUNT: define(
    200,
    'Active Directory’s distribution lists count as groups.',
    'Set groups.securityOnly to true. If a rule keeps people out by such a list, set it to false.',
  ),
  NAME_ID_REUSABLE: define(
    200,
    'A persistent NameID rests on the user name, which can be given to someone else.',
    'For an SP that has no users yet, set nameId.fromImmutableId to true. That changes every NameID, so for any other SP never reuse a name, and set it to false to say so.',
  ),
  SEVERAL_MESSAGES: define(200, 'The input holds several messages.', 'Choose another with --entry.'),
};

/** Codes are public and permanent: add to them, never rename one. */
export const ERROR_GROUPS = {
  'Messages and bindings': messages,
  Signatures: signatures,
  Encryption: encryption,
  'Certificate paths': certificates,
  'Logins and queries': logins,
  'Second factors and providers': factors,
  Service: service,
  Keystores: keystores,
  Metadata: metadata,
  Configuration: configuration,
  Warnings: warnings,
};

export const ERROR_CODES = {
  ...messages,
  ...signatures,
  ...encryption,
  ...certificates,
  ...logins,
  ...factors,
  ...service,
  ...keystores,
  ...metadata,
  ...configuration,
  ...warnings,
};

/**
 * One of the error codes in docs/troubleshooting.md. A code is never renamed.
 *
 * @example
 * const isOutage = (code: ErrorCode) => code === 'USER_SOURCE_UNAVAILABLE' || code === 'SERVER_BUSY';
 */
export type ErrorCode = keyof typeof ERROR_CODES;
