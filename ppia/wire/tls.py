"""TLS 1.3 contexts for both ends."""

import os
import ssl

from ppia.wire.messages import ALPN_NAME


def load_identity(context: ssl.SSLContext, key_pem: str, certificate_der: bytes) -> None:
    """Give the context its key. `ssl` reads keys only from a path, so a file in memory keeps this one off the disk."""
    with os.fdopen(os.memfd_create("identity"), "w") as file:
        # We supply the whole chain, or else OpenSSL would build and verify it again in every handshake.
        chain = certificate_der, *context.get_ca_certs(binary_form=True)
        file.write(key_pem + "".join(map(ssl.DER_cert_to_PEM_cert, chain)))
        file.flush()
        context.load_cert_chain(f"/proc/self/fd/{file.fileno()}", password="")


def protocol_context(authority_der: bytes, *, server: bool) -> ssl.SSLContext:
    """Trusts the carrier's own CA and no other."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.set_alpn_protocols([ALPN_NAME])
    context.load_verify_locations(cadata=authority_der)
    if server:
        context.verify_mode = ssl.CERT_OPTIONAL  # a device has no certificate before it enrols
        context.num_tickets = 0
    elif ssl.OPENSSL_VERSION_INFO < (3, 5):
        # The certificates are P-256, so a larger group only adds time. From 3.5 on, this would turn ML-KEM off.
        context.set_ecdh_curve("prime256v1")
    return context
