"""What the tests of object storage and TLS need: an environment, a proxy and certificates."""

import datetime
import ipaddress
import socket
import threading
from contextlib import suppress

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

SECRET = "not-a-real-secret"


def s3_environment(endpoint):
    """Dummy keys and our own server, so that no S3 client looks anywhere else."""
    return {
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ENDPOINT_URL_S3": endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_MAX_ATTEMPTS": "1",
        "NO_PROXY": "*",
        "no_proxy": "*",
    }


def tls_environment(folder, host):
    """Dask's TLS settings, with a new authority and a certificate from it for each role."""
    now = datetime.datetime.now(datetime.UTC)
    authority = x509.Name.from_rfc4514_string("CN=authority")
    authority_key = ec.generate_private_key(ec.SECP256R1())

    def issue(role, key, *extensions):
        builder = x509.CertificateBuilder(
            issuer_name=authority,
            subject_name=x509.Name.from_rfc4514_string(f"CN={role}"),
            public_key=key.public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=(now - datetime.timedelta(1)).replace(tzinfo=None),
            not_valid_after=(now + datetime.timedelta(1)).replace(tzinfo=None),
        )
        identifiers = (
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key()),
        )
        for extension in (*identifiers, *extensions):
            builder = builder.add_extension(extension, critical=extension in extensions)
        pem = serialization.Encoding.PEM
        text = builder.sign(authority_key, hashes.SHA256()).public_bytes(pem)
        if key is not authority_key:
            text += key.private_bytes(
                pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
            )
        (folder / f"{role}.pem").write_bytes(text)
        return str(folder / f"{role}.pem")

    signs = x509.KeyUsage(*[False] * 5, True, True, False, False)
    prefix = "DASK_DISTRIBUTED__COMM__"
    ca = issue("authority", authority_key, x509.BasicConstraints(True, None), signs)
    settings = {f"{prefix}REQUIRE_ENCRYPTION": "True", f"{prefix}TLS__CA_FILE": ca}
    name = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(host))])
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        key = ec.generate_private_key(ec.SECP256R1())
        settings[f"{prefix}TLS__{role}__CERT"] = issue(role, key, name)
    return settings


def as_stranger(environment, folder=None):
    """The client's settings with no certificate, or with one from a new authority in `folder`."""
    name = "DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT"
    if folder is None:
        return {key: value for key, value in environment.items() if key != name}
    folder.mkdir()
    return environment | {name: tls_environment(folder, "127.0.0.1")[name]}


class Proxy:
    """Passes connections on to a port on loopback, except between `cut` and `mend`."""

    def __init__(self, port):
        self._target = ("127.0.0.1", port)
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        self._open, self._is_cut = set(), False
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        self._is_cut = True
        for connection in list(self._open):
            _hang_up(connection)

    def mend(self):
        self._is_cut = False

    def close(self):
        self.cut()
        _hang_up(self._server)

    def _accept(self):
        with suppress(OSError):
            while True:
                near = self._server.accept()[0]
                far = socket.create_connection(self._target)
                self._open |= {near, far}
                if self._is_cut:
                    _hang_up(near)
                for pair in (near, far), (far, near):
                    threading.Thread(target=self._pump, args=pair, daemon=True).start()

    def _pump(self, source, sink):
        with suppress(OSError):
            while data := source.recv(2**16):
                sink.sendall(data)
        _hang_up(sink)
        self._open.discard(sink)


def _hang_up(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
    connection.close()
