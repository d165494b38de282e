"""pysaml2 as a service provider."""
from xml.etree import ElementTree

from saml2 import BINDING_HTTP_POST, saml, samlp, xmldsig, xmlenc
from saml2.client import Saml2Client
from saml2.config import SPConfig
from saml2.metadata import entity_descriptor

from driver import serve
from pysaml2_config import settings_for


def login_of(response):
    return {"nameId": response.name_id.text, "attributes": response.ava}


class Sp:
    def __init__(self, acs_url):
        service = {
            "endpoints": {"assertion_consumer_service": [(acs_url, BINDING_HTTP_POST)]},
            "authn_requests_signed": True,
            "want_assertions_signed": True,
            "want_response_signed": True,
        }
        self.client = Saml2Client(SPConfig().load(settings_for("sp", service)))

    def begin(self):
        request_id, http = self.client.prepare_for_authenticate()
        metadata = str(entity_descriptor(self.client.config))
        return {"id": request_id, "url": dict(http["headers"])["Location"], "metadata": metadata}

    def accept(self, response, request_id):
        return login_of(self.client.parse_authn_request_response(response, BINDING_HTTP_POST, {request_id: "/"}))

    def query(self, name_id):
        # It re-serializes a SOAP reply before verifying it, so the signature holds only if the prefixes survive.
        for prefix, module in {"saml": saml, "samlp": samlp, "ds": xmldsig, "xenc": xmlenc}.items():
            ElementTree.register_namespace(prefix, module.NAMESPACE)
        (idp,) = self.client.metadata.identity_providers()
        return login_of(
            self.client.do_attribute_query(idp, name_id, nameid_format=saml.NAMEID_FORMAT_UNSPECIFIED, sign=True)
        )


serve(Sp)
