"""An ECP client on Lasso: it fetches a protected page, and logs in at the IdP on the way."""
import lasso
import requests
from driver import serve

PAOS = "application/vnd.paos+xml"
OFFER = {
    "Accept": "text/html, " + PAOS,
    "PAOS": 'ver="%s";"%s"' % (lasso.PAOS_HREF, lasso.ECP_HREF),
}


class Client:
    def __init__(self, idp_metadata):
        self.server = lasso.Server()
        self.server.addProviderFromBuffer(lasso.PROVIDER_ROLE_IDP, idp_metadata)

    def fetch(self, url, password):
        ecp, web = lasso.Ecp(self.server), requests.Session()
        ecp.processAuthnRequestMsg(web.get(url, headers=OFFER).text)
        [idp] = self.server.providerIds
        answer = web.post(
            ecp.getEndpointUrlByEntityId(idp),
            data=ecp.msgBody.encode(),
            auth=("alice", password),
            headers={"Content-Type": "text/xml"},
        )
        if answer.status_code != 200:
            return {"refused": answer.status_code}
        ecp.processResponseMsg(answer.text)
        page = web.post(ecp.msgUrl, data=ecp.msgBody.encode(), headers={"Content-Type": PAOS})
        return {"url": page.url, "body": page.text}


serve(Client)
