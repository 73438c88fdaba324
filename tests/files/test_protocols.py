"""The keys of other protocols, in an edge file."""

import re

import pytest

from slotwise.config.edge import load_edge
from slotwise.errors import InputError

TCP = "protocol: tcp, listen: 127.0.0.1:5432"
GRPC = "protocol: grpc, listen: 127.0.0.1:5432"


@pytest.fixture
def load(tmp_path):
    def edge(service, rest="", warn=None):
        way = "" if re.search("address|emulate|[^_]command", f" {service}") else "command: run, "
        (path := tmp_path / "f.yaml").write_text(
            f"capacity: 1\nservices:\n  a: {{{way}{service}}}\n{rest}"
        )
        return load_edge(path, warn)

    return edge


@pytest.mark.parametrize(
    ("service", "rest", "message"),
    [
        ("protocol: udp", "", "a.protocol: should be 'http', 'grpc', 'tcp' or 'wyoming'"),
        ("protocol: tcp", "", "a.protocol: tcp needs a port of its own"),
        ("protocol: grpc", "", "grpc needs a `listen` of its own, or the edge's `grpc_listen`"),
        (f"{TCP}, ready: /", "", "a.ready: is for `protocol: http`, not tcp; use ready_command"),
        (f"{TCP}, emulate: {{}}", "", "a.emulate: is for `protocol: http`"),
        (f"{GRPC}, health: {{path: /}}", "", "a.health.path: is for `protocol: http`"),
        (f"{GRPC}, hosts: a.test", "", "a.hosts: leads to the service on `grpc_listen`"),
        ("silence: 1m", "", "a.silence: is for `protocol: grpc or tcp or wyoming`, not http"),
        (f"{GRPC}, grpc_services: /x.Y/Z", "", "should be a package and a service"),
        (f"{TCP}, address: 'http://db'", "", "for `protocol: tcp` it should begin with tcp://"),
        ("address: 'tcp://db:1'", "", "for `protocol: http` it should begin with http://"),
        (f"{TCP}, address: 'tcp://db'", "", "should be tcp://HOST:PORT"),
        ("ready: /, ready_command: up", "", "give either ready or ready_command"),
        ("stop_signal: STOP", "", "a.stop_signal: should be one of TERM, INT"),
        (f"{TCP}, port: 5432", "", "port 5432 is also that of `services.a.port`"),
        (f"{TCP}, address: 'tcp://localhost:5432'", "", "also that of `services.a.address`"),
        (TCP, "grpc_listen: 0.0.0.0:5432", "a.listen: port 5432 is also that of `grpc_listen`"),
        ("listen: 127.0.0.1:8080", "", "port 8080 is also that of `listen`"),
        (TCP, "default_model: a", "'a' does not speak HTTP"),
        (
            f"{GRPC}, grpc_services: x.Y",
            "  b: {command: run, protocol: grpc, grpc_services: x.Y}\ngrpc_listen: 127.0.0.1:1",
            "b.grpc_services: 'x.Y' already leads to 'a'",
        ),
    ],
)
def test_a_key_that_cannot_do_what_it_says_is_an_error(load, service, rest, message):
    with pytest.raises(InputError, match=rf"f.yaml:\d: .*{re.escape(message)}"):
        load(service, rest)


@pytest.mark.parametrize("rest", ["security: {api_keys_file: keys}", ""])
def test_a_port_that_keys_cannot_guard_needs_consent(load, rest):
    open_to_all = "protocol: tcp, listen: 0.0.0.0:5432"
    with pytest.raises(InputError, match="agree with `insecure: true`"):
        load(open_to_all, rest)
    for service in (f"{open_to_all}, insecure: true", TCP, open_to_all.replace("tcp", "grpc")):
        assert load(service, rest)


def test_defaults_go_only_to_the_services_that_can_use_them(load):
    defaults = "defaults: {ready: /up, silence: 9, health: {path: /well, every: 7}}"
    a, b = load(TCP, f"  b: {{command: run}}\n{defaults}").services.values()
    assert (a.ready, a.silence, a.health.path, a.health.every) == (None, 9, None, 7)
    assert (b.ready, b.silence, b.health.path, b.health.every) == ("/up", None, "/well", 7)


@pytest.mark.parametrize(
    ("service", "advice"),
    [
        ("command: postgres -D data", "it needs `protocol: tcp` and a `listen`"),
        (f"{TCP}, command: postgres", "install pg_isready"),
        (f"{TCP}, command: pgbouncer -u postgres pgb.ini, share: true", "only HTTP is shared"),
        (f"{TCP}, evict: pause", "add `silence`"),
        (f"{TCP}, share: true", "only HTTP is shared"),
    ],
)
def test_check_warns_of_what_a_known_server_lacks(load, monkeypatch, service, advice):
    monkeypatch.setenv("PATH", "")
    warnings = []
    load(service, warn=warnings.append)
    assert len(warnings) == 1 and advice in warnings[0]


def test_a_database_gains_no_copies_from_the_defaults(load):
    edge = load(TCP, "  b: {command: run}\ndefaults: {max_copies: 2, max_concurrency: 1}")
    assert [each.max_copies for each in edge.spec().services] == [0, 2]
