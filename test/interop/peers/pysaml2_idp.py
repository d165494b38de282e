"""pysaml2 as an identity provider."""
from base64 import b64encode

from saml2 import BINDING_HTTP_POST, saml
from saml2.config import IdPConfig
from saml2.metadata import entity_descriptor
from saml2.server import Server

from driver import serve
from pysaml2_config import settings_for


class Idp:
    def __init__(self, sso_url):
        # It looks for a request's signature only in the XML, so it takes requests by POST.
        service = {
            "endpoints": {"single_sign_on_service": [(sso_url, BINDING_HTTP_POST)]},
            "want_authn_requests_signed": True,
            "sign_assertion": True,
        }
        self.server = Server(config=IdPConfig().load(settings_for("idp", service)))

    def metadata(self):
        return str(entity_descriptor(self.server.config))

    def respond(self, request, attributes, encrypted):
        message = self.server.parse_authn_request(request, BINDING_HTTP_POST).message
        reply_to = self.server.response_args(message)
        response = self.server.create_authn_response(
            attributes,
            name_id=saml.NameID(format=saml.NAMEID_FORMAT_PERSISTENT, text="alice"),
            authn={"class_ref": saml.AUTHN_PASSWORD_PROTECTED},
            encrypt_assertion=encrypted,
            sign_response=True,
            **reply_to,
        )
        return {"url": reply_to["destination"], "response": b64encode(str(response).encode()).decode()}


serve(Idp)
