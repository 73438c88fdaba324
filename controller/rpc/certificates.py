"""The controller's certificate, on both its ports, which can be replaced while it serves."""

import socket
import ssl
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc

from controller.settings import Settings
from slotwise.config.text import read_bytes
from slotwise.daemon.credentials import ServerTls, check_tls
from slotwise.errors import InputError


class Certificates:
    def __init__(self, settings: Settings) -> None:
        assert settings.tls_cert is not None
        self.admin = ServerTls(settings.tls_cert, settings.tls_key)
        self._fresh: list[grpc.ServerCertificateConfiguration] = []
        self.credentials = grpc.dynamic_ssl_server_credentials(
            self._read(settings),
            self._fetch,  # type: ignore[arg-type]
            settings.mutual_tls,
        )

    def _fetch(self) -> grpc.ServerCertificateConfiguration | None:
        """A new certificate, or None to keep the last. gRPC's thread asks at each handshake."""
        return self._fresh.pop() if self._fresh else None

    def _read(self, settings: Settings) -> grpc.ServerCertificateConfiguration:
        cert, key, ca = settings.tls_cert, settings.tls_key, settings.tls_ca
        assert cert is not None and key is not None
        check_tls(cert, key, ca)
        _try_in_grpc(pair := (read_bytes(key), read_bytes(cert)), key)
        roots = read_bytes(ca) if ca and settings.mutual_tls else None
        return grpc.ssl_server_certificate_configuration([pair], roots)

    def prepare(self, settings: Settings) -> list[Callable[[], None]]:
        fresh = [self._read(settings)]
        for_admin = self.admin.prepare(settings.tls_cert, settings.tls_key)
        return [for_admin, lambda: setattr(self, "_fresh", fresh)]


def _try_in_grpc(pair: tuple[bytes, bytes], key: Path) -> None:
    """gRPC takes some keys that it cannot sign with, and then drops every handshake in silence."""
    client = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    client.check_hostname, client.verify_mode = False, ssl.CERT_NONE
    client.set_alpn_protocols(["h2"])
    server = grpc.server(ThreadPoolExecutor(1))
    try:
        port = server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([pair]))
        server.start()
        with socket.create_connection(("127.0.0.1", port), timeout=10) as plain:
            client.wrap_socket(plain).close()
    except (RuntimeError, OSError):
        raise InputError(f"gRPC cannot use {key}; make an RSA, P-256 or P-384 key") from None
    finally:
        server.stop(None)
