"""ECDH-ES, ConcatKDF and AES key wrap of XML Encryption 1.1, with Python's cryptography."""

import json
import os
import sys
from base64 import b64decode, b64encode
from xml.etree import ElementTree

from cryptography import x509
from cryptography.hazmat.primitives import hashes, keywrap, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.concatkdf import ConcatKDFHash

CURVES = {"1.2.840.10045.3.1.7": ec.SECP256R1, "1.3.132.0.34": ec.SECP384R1, "1.3.132.0.35": ec.SECP521R1}
XENC, XENC11 = "http://www.w3.org/2001/04/xmlenc#", "http://www.w3.org/2009/xmlenc11#"


def wrapping_key(private, public, digest, bits, info):
    return ConcatKDFHash(getattr(hashes, digest.upper())(), bits // 8, info).derive(private.exchange(ec.ECDH(), public))


def decrypt(xml, key):
    root = ElementTree.fromstring(xml)
    wrapped, parameters = root.find(".//{*}EncryptedKey"), root.find(".//{*}ConcatKDFParams")
    sender = wrapped.find(".//{*}OriginatorKeyInfo")
    curve = CURVES[sender.find(".//{*}NamedCurve").get("URI").removeprefix("urn:oid:")]()
    public = ec.EllipticCurvePublicKey.from_encoded_point(curve, b64decode(sender.find(".//{*}PublicKey").text))
    info = b"".join(bytes.fromhex(parameters.get(name))[1:] for name in ("AlgorithmID", "PartyUInfo", "PartyVInfo"))
    bits = int(wrapped.find("{*}EncryptionMethod").get("Algorithm").removeprefix(XENC + "kw-aes"))
    digest = parameters.find("{*}DigestMethod").get("Algorithm").removeprefix(XENC)
    outer = wrapping_key(serialization.load_pem_private_key(key.encode(), None), public, digest, bits, info)
    content_key = keywrap.aes_key_unwrap(outer, b64decode(wrapped.find("{*}CipherData/{*}CipherValue").text))
    data = b64decode(root.find(".//{*}EncryptedData/{*}CipherData/{*}CipherValue").text)
    return AESGCM(content_key).decrypt(data[:12], data[12:], None).decode()


def encrypt(xml, certificate, digest, bits):
    public = x509.load_pem_x509_certificate(certificate.encode()).public_key()
    own, content_key, iv = ec.generate_private_key(public.curve), os.urandom(32), os.urandom(12)
    point = own.public_key().public_bytes(serialization.Encoding.X962, serialization.PublicFormat.UncompressedPoint)
    oid = next(oid for oid, curve in CURVES.items() if isinstance(public.curve, curve))
    wrapped = keywrap.aes_key_wrap(wrapping_key(own, public, digest, bits, b"\xaa\xbb\xcc"), content_key)
    value = lambda data: f"<CipherData><CipherValue>{b64encode(data).decode()}</CipherValue></CipherData>"
    return f"""<saml:EncryptedAssertion><EncryptedData xmlns="{XENC}" xmlns:e="{XENC11}" Type="{XENC}Element"
 xmlns:ds="http://www.w3.org/2000/09/xmldsig#" xmlns:d="http://www.w3.org/2009/xmldsig11#">
<EncryptionMethod Algorithm="{XENC11}aes256-gcm"/><ds:KeyInfo><EncryptedKey>
<EncryptionMethod Algorithm="{XENC}kw-aes{bits}"/><ds:KeyInfo><AgreementMethod Algorithm="{XENC11}ECDH-ES">
<e:KeyDerivationMethod Algorithm="{XENC11}ConcatKDF"><e:ConcatKDFParams AlgorithmID="00AA" PartyUInfo="" PartyVInfo="00BB"
 SuppPubInfo="00CC"><ds:DigestMethod Algorithm="{XENC}{digest}"/></e:ConcatKDFParams></e:KeyDerivationMethod>
<OriginatorKeyInfo><ds:KeyValue><d:ECKeyValue><d:NamedCurve URI="urn:oid:{oid}"/>
<d:PublicKey>{b64encode(point).decode()}</d:PublicKey></d:ECKeyValue></ds:KeyValue></OriginatorKeyInfo>
</AgreementMethod></ds:KeyInfo>{value(wrapped)}</EncryptedKey></ds:KeyInfo>
{value(iv + AESGCM(content_key).encrypt(iv, xml.encode(), None))}</EncryptedData></saml:EncryptedAssertion>"""


print(json.dumps(globals()[sys.argv[1]](**json.load(sys.stdin)["args"])))
