"""Certificates for one test, made by the openssl program."""

import ssl
import tempfile
from dataclasses import dataclass
from pathlib import Path

from .programs import output_of


@dataclass(frozen=True)
class Identity:
    cert_file: Path
    key_file: Path


def _new_key(name: str, key_file: Path, *options: object) -> bytes:
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes".split()
    return output_of("openssl", "req", *key, "-keyout", key_file, "-subj", f"/CN={name}", *options).encode()


class Authority:
    """A certificate authority. Make a second one for certificates that must not be trusted."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.ca_file, self._key_file = folder / "ca.crt", folder / "ca.key"
        _new_key(f"authority {folder.name}", self._key_file, "-x509", "-out", self.ca_file)

    def issue(
        self, names: str = "DNS:localhost,IP:127.0.0.1,IP:::1", days: int = 30, user: str = "respan test"
    ) -> Identity:
        """Good for a server and for a client. With `days` at -1 it has expired. `user` is its common name."""
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        identity = Identity(folder / "tls.crt", folder / "tls.key")
        request = _new_key(user, identity.key_file, "-addext", f"subjectAltName={names}")
        signer = ["-CA", self.ca_file, "-CAkey", self._key_file, "-copy_extensions", "copy"]
        certificate = output_of("openssl", "x509", "-req", *signer, "-days", days, input=request)
        identity.cert_file.write_text(certificate)
        return identity

    def context(self, identity: Identity | None = None) -> ssl.SSLContext:
        """For a client that trusts this authority, and presents `identity`."""
        context = ssl.create_default_context(cafile=self.ca_file)
        if identity:
            context.load_cert_chain(identity.cert_file, identity.key_file)
        return context
