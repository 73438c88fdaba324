"""Who may call what.

With no token set, whoever can connect is an agent, a reader and an operator. Once any token is set,
each role needs its own, and a role that has none is closed. Under mutual TLS an agent must also
hold a certificate for its edge's name, and that alone is enough if agents have no token.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

import grpc

from controller.errors import ActiveErrors, Context, RefusedError
from controller.settings import Settings
from slotwise.daemon.credentials import Secrets, presented_secret
from slotwise.errors import InputError

_OPEN = "grpc.health.v1.Health"  # for orchestrators' probes
_ROLES = {"slotwise.v1.AgentService": "agent", "slotwise.v1.OperatorService": "operator"}
_MOST_AWAITED, _AWAIT_SECONDS = 8, 2.0


class Access(grpc.aio.ServerInterceptor):
    def __init__(self, settings: Settings, errors: ActiveErrors) -> None:
        self._mutual, self._errors = settings.mutual_tls, errors
        self._secrets = _secrets_by_role(settings)
        self.has_tokens = any(self._secrets.values())
        self._awaiting = asyncio.Semaphore(_MOST_AWAITED)

    def prepare(self, settings: Settings) -> Callable[[], None]:
        """Checks new tokens, and returns what puts them in force for new calls."""
        secrets = _secrets_by_role(settings)
        if any(secrets.values()) != self.has_tokens:
            raise InputError(
                "a controller gains its first token or loses its last only at a restart"
            )
        return lambda: self._secrets.update(secrets)

    @property
    def guarded(self) -> bool:
        return self.has_tokens or self._mutual

    def may_read(self, secret: str) -> bool:
        """Whether a secret may read the admin port, where no certificate is asked for."""
        return not self.has_tokens or self._secrets["reader"].accept(secret)

    def _refusal(self, role: str, secret: str) -> RefusedError | None:
        held = [name for name, secrets in self._secrets.items() if secrets.accept(secret)]
        by_certificate = self._mutual and (
            (role == "agent" and not self._secrets["agent"] and not held)
            or (role == "reader" and not self.has_tokens)
        )
        if role in held or by_certificate:
            return None
        code = grpc.StatusCode.PERMISSION_DENIED if held else grpc.StatusCode.UNAUTHENTICATED
        other = ", or the operator's" * (role == "reader")
        return RefusedError(code, f"this call needs the {role} token{other}")

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]],
        handler_call_details: grpc.HandlerCallDetails,
    ) -> Any:
        service = handler_call_details.method.strip("/").partition("/")[0]
        metadata = dict(handler_call_details.invocation_metadata)
        secret = presented_secret(str(metadata.get("authorization", "")))
        refusal = self._refusal(_ROLES.get(service, "reader"), secret)
        if service == _OPEN or refusal is None:
            return await continuation(handler_call_details)

        async def deny(_: object, context: Context) -> None:
            if _ROLES.get(service) == "agent":
                message = f"refused the agent at {context.peer()}, and perhaps others: {refusal}"
                self._errors.note("refusal", refusal.code.name, message)
            # gRPC tells a client whose write meets the refusal of an internal error, and drops the
            # reason. So its first message is awaited, though never from many clients at once.
            if not self._awaiting.locked():
                async with self._awaiting:
                    with suppress(TimeoutError):
                        async with asyncio.timeout(_AWAIT_SECONDS):
                            await context.read()
            await context.abort(refusal.code, str(refusal))

        return grpc.stream_stream_rpc_method_handler(deny)

    def check_name(self, context: Context, edge: str) -> None:
        """Binds an edge's name to the common name or a DNS name of its agent's certificate."""
        if self._mutual:
            facts = context.auth_context()
            names = [*facts.get("x509_common_name", ()), *facts.get("peer_dns", ())]
            if edge.encode() not in names:
                message = f"the agent's certificate is not for the edge {edge[:200]!r}"
                raise RefusedError(grpc.StatusCode.PERMISSION_DENIED, message)


def _secrets_by_role(settings: Settings) -> dict[str, Secrets]:
    tokens = (settings.agent_tokens, settings.reader_tokens, settings.operator_tokens)
    if sum(len(set(own)) for own in tokens) != len(set().union(*tokens)):
        raise InputError("agents, readers and operators need different tokens")
    return {
        "agent": Secrets(settings.agent_tokens),
        "reader": Secrets((*settings.reader_tokens, *settings.operator_tokens)),
        "operator": Secrets(settings.operator_tokens),
    }
