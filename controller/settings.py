"""How a controller is set up. docs/reference/operations.md describes the flags behind these."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from slotwise.config.values import Address
from slotwise.policies import Truth
from slotwise.wire.channels import Identity


@dataclass(frozen=True, slots=True)
class Settings:
    listen: Address
    admin: Address
    store: str
    policy: str = "ucb-whittle"
    truths: Mapping[str, Truth] = field(default_factory=dict)
    advertise: Address | None = None
    etcd_identity: Identity = field(default_factory=Identity)

    agent_tokens: tuple[str, ...] = field(default=(), repr=False)
    reader_tokens: tuple[str, ...] = field(default=(), repr=False)
    operator_tokens: tuple[str, ...] = field(default=(), repr=False)
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_ca: Path | None = None
    mutual_tls: bool = False
    insecure: bool = False

    max_edges: int = 10_000
    max_watchers: int = 1_000
