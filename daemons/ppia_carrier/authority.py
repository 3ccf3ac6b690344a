"""The carrier's side of TLS: its own CA, which vouches for the server and gives devices a certificate to present."""

import hashlib
import ipaddress
import ssl
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import NamedTuple, Self

import trio
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
    load_pem_private_key,
)
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from ppia.common.clock import timestamp
from ppia.errors import ProtocolError
from ppia.service.logs import log
from ppia.wire import tls
from ppia_carrier.config import Config

# The CA's and the devices' certificates never expire. The store says whether a device may connect, so one that was
# switched off for a year still works.
_ALWAYS = (datetime(1970, 1, 1, tzinfo=UTC), datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC))
# A device whose clock is somewhat behind must still accept a certificate made a moment ago.
BACKDATE_SECONDS = 3600


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _builder(
    subject: x509.Name, key: ec.EllipticCurvePublicKey, validity: tuple[datetime, datetime], *, ca: bool
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(not ca, False, False, False, False, ca, ca, False, False)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(validity[0])
        .not_valid_after(validity[1])
        .add_extension(x509.BasicConstraints(ca, 0 if ca else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )


def _pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())


def _alternative_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _fingerprint(key: CertificatePublicKeyTypes) -> bytes:
    return hashlib.sha256(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)).digest()


def key_fingerprint(certificate_der: bytes) -> bytes:
    return _fingerprint(x509.load_der_x509_certificate(certificate_der).public_key())


class Authority:
    def __init__(self, key_pem: bytes, certificate_pem: bytes) -> None:
        key = load_pem_private_key(key_pem, None)
        self._certificate = x509.load_pem_x509_certificate(certificate_pem)
        if not isinstance(key, ec.EllipticCurvePrivateKey) or key.public_key() != self._certificate.public_key():
            raise ValueError("the CA's key and certificate do not belong together")
        self._key = key
        self.key_pem, self.certificate_pem = key_pem, certificate_pem
        self.certificate_der = self._certificate.public_bytes(Encoding.DER)

    @classmethod
    def create(cls) -> Self:
        key = ec.generate_private_key(ec.SECP256R1())
        name = _name(f"ppia CA {_fingerprint(key.public_key()).hex()[:8]}")
        certificate = _builder(name, key.public_key(), _ALWAYS, ca=True).issuer_name(name).sign(key, hashes.SHA256())
        return cls(_pem(key), certificate.public_bytes(Encoding.PEM))

    def _issue(self, builder: x509.CertificateBuilder, purpose: x509.ObjectIdentifier) -> bytes:
        return (
            builder.issuer_name(self._certificate.subject)
            .add_extension(x509.ExtendedKeyUsage([purpose]), critical=False)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()), critical=False)
            .sign(self._key, hashes.SHA256())
            .public_bytes(Encoding.DER)
        )

    def server_identity(self, hosts: Iterable[str], now: float, seconds: float) -> tuple[str, bytes]:
        """A fresh key and its certificate."""
        key = ec.generate_private_key(ec.SECP256R1())
        validity = datetime.fromtimestamp(now - BACKDATE_SECONDS, UTC), datetime.fromtimestamp(now + seconds, UTC)
        builder = _builder(_name("ppia carrier"), key.public_key(), validity, ca=False).add_extension(
            x509.SubjectAlternativeName(map(_alternative_name, hosts)), critical=False
        )
        return _pem(key).decode(), self._issue(builder, ExtendedKeyUsageOID.SERVER_AUTH)

    def device_certificate(self, request_der: bytes) -> bytes:
        """Takes only the key from the request, whose signature shows that the device holds it."""
        try:
            request = x509.load_der_x509_csr(request_der)
            key = request.public_key()
            if not isinstance(key, ec.EllipticCurvePublicKey) or key.curve.name != "secp256r1":
                raise ValueError("not P-256")
            if not request.is_signature_valid:
                raise ValueError("not signed")
        except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
            raise ProtocolError("the request is not a signed PKCS #10 request for a P-256 key") from None
        return self._issue(_builder(_name("ppia device"), key, _ALWAYS, ca=False), ExtendedKeyUsageOID.CLIENT_AUTH)


class Contexts(NamedTuple):
    devices: ssl.SSLContext
    api: ssl.SSLContext


@contextmanager
def server_stream(tcp: trio.abc.Stream, context: ssl.SSLContext) -> Iterator[trio.SSLStream[trio.abc.Stream]]:
    stream = trio.SSLStream(tcp, context, server_side=True, https_compatible=True)
    try:
        yield stream
    finally:
        # An SSLStream refers to itself, which would keep OpenSSL's buffers until the next full collection.
        vars(stream).clear()


class ServerTls:
    """The server's key lives only in memory, and is replaced when a third of its life is left."""

    def __init__(self, authority: Authority, config: Config) -> None:
        self._authority = authority
        self._config = config
        self._renew(time.time())

    def _renew(self, now: float) -> None:
        identity = self._authority.server_identity(self._config.names, now, self._config.certificate_seconds)
        api = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        api.minimum_version = ssl.TLSVersion.TLSv1_3
        contexts = Contexts(tls.protocol_context(self._authority.certificate_der, server=True), api)
        for context in contexts:
            tls.load_identity(context, *identity)
        self._contexts, self._issued_at = contexts, now
        log.info("issued a server certificate, valid until %s", timestamp(now + self._config.certificate_seconds))

    def current(self) -> Contexts:
        """The contexts for a new connection. Renewing here, and not on a timer, also copes with a clock that jumps."""
        now = time.time()
        if not 0 <= now - self._issued_at < self._config.certificate_seconds * 2 / 3:
            self._renew(now)
        return self._contexts
