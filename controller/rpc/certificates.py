"""The controller's certificate, on both its ports, which can be replaced while it serves."""

from collections.abc import Callable

import grpc

from controller.settings import Settings
from slotwise.daemon.credentials import ServerTls, check_tls, read_bytes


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
        """gRPC asks at each handshake, from a thread of its own. None keeps what it has."""
        return self._fresh.pop() if self._fresh else None

    def _read(self, settings: Settings) -> grpc.ServerCertificateConfiguration:
        cert, key, ca = settings.tls_cert, settings.tls_key, settings.tls_ca
        assert cert is not None and key is not None
        check_tls(cert, key, ca)
        roots = read_bytes(ca) if ca and settings.mutual_tls else None
        return grpc.ssl_server_certificate_configuration(
            [(read_bytes(key), read_bytes(cert))], roots
        )

    def prepare(self, settings: Settings) -> list[Callable[[], None]]:
        fresh = [self._read(settings)]
        for_admin = self.admin.prepare(settings.tls_cert, settings.tls_key)
        return [for_admin, lambda: setattr(self, "_fresh", fresh)]
