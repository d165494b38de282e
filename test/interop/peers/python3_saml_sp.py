"""python3-saml as a service provider, in strict mode."""
from pathlib import Path
from urllib.parse import urlsplit

from onelogin.saml2.auth import OneLogin_Saml2_Auth
from onelogin.saml2.constants import OneLogin_Saml2_Constants as Constants
from onelogin.saml2.idp_metadata_parser import OneLogin_Saml2_IdPMetadataParser as MetadataParser

from driver import serve


class Sp:
    def __init__(self, acs_url, encrypted, defaults):
        own = {
            "strict": True,
            "sp": {
                "entityId": "urn:test:python3-saml",
                "assertionConsumerService": {"url": acs_url},
                "singleLogoutService": {"url": acs_url.replace("/acs", "/slo")},
                "x509cert": Path("certificate.pem").read_text(),
                "privateKey": Path("key.pem").read_text(),
            },
            "security": {
                "authnRequestsSigned": True,
                "logoutRequestSigned": True,
                "wantMessagesSigned": True,
                "wantAssertionsSigned": True,
                "wantAssertionsEncrypted": encrypted,
                "signatureAlgorithm": Constants.RSA_SHA256,
                "digestAlgorithm": Constants.SHA256,
            },
        }
        if defaults:
            own = {"sp": {name: own["sp"][name] for name in ("entityId", "assertionConsumerService")}}
        self.settings = MetadataParser.merge_settings(MetadataParser.parse(Path("signet.xml").read_text()), own)
        url = urlsplit(acs_url)
        self.request = {"https": "off", "http_host": url.hostname, "server_port": url.port, "script_name": url.path}

    def auth(self, **post_data):
        return OneLogin_Saml2_Auth({**self.request, "get_data": {}, "post_data": post_data}, self.settings)

    def begin(self):
        auth = self.auth()
        url = auth.login()
        metadata = auth.get_settings().get_sp_metadata()
        text = metadata.decode() if isinstance(metadata, bytes) else metadata
        return {"id": auth.get_last_request_id(), "url": url, "metadata": text}

    def logout(self):
        """With no arguments, the library names the IdP's entity ID in place of the user."""
        return {"url": self.auth().logout()}

    def accept(self, response, request_id):
        auth = self.auth(SAMLResponse=response)
        auth.process_response(request_id)
        if not auth.is_authenticated():
            raise SystemExit(auth.get_last_error_reason())
        return {"nameId": auth.get_nameid(), "attributes": auth.get_attributes()}


serve(Sp)
