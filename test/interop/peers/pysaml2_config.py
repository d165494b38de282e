"""What pysaml2 needs in either role."""
from saml2.xmldsig import DIGEST_SHA256, SIG_RSA_SHA256

# It signs with SHA-1 unless told otherwise.
ALGORITHMS = {"signing_algorithm": SIG_RSA_SHA256, "digest_algorithm": DIGEST_SHA256}
KEY_PAIR = {"key_file": "key.pem", "cert_file": "certificate.pem"}


def settings_for(role, service):
    return {
        "entityid": f"urn:test:pysaml2:{role}",
        "service": {role: {**ALGORITHMS, **service}},
        "metadata": {"local": ["signet.xml"]},
        "xmlsec_binary": "/usr/bin/xmlsec1",
        "encryption_keypairs": [KEY_PAIR],
        "allow_unknown_attributes": True,
        **KEY_PAIR,
    }
