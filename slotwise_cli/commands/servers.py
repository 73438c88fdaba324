"""controller, agent and copy-store."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from slotwise_cli import flags
from slotwise_cli.flags import setting


def controller(
    listen: Annotated[str, setting("listen", "The gRPC address.")] = "127.0.0.1:7070",
    admin: Annotated[str, setting("admin", "For the dashboard and metrics.")] = "127.0.0.1:7071",
    policy: Annotated[
        str,
        setting("policy", "ucb-whittle, q-whittle, whittle, lru, longest-queue or greedy-dual."),
    ] = "ucb-whittle",
    store: Annotated[str, setting("store", "A SQLite file, or etcd://H:P,H:P.")] = "slotwise.db",
    true_rates: Annotated[
        list[str] | None,
        setting("true-rates", "For --policy whittle.", metavar="NAME=ARRIVAL:DELIVERY[:START]"),
    ] = None,
    advertise: Annotated[
        str | None, setting("advertise", "Where other controllers reach it.")
    ] = None,
    agent_token_file: Annotated[
        Path | None, setting("agent-token-file", "Or set SLOTWISE_AGENT_TOKEN.")
    ] = None,
    reader_token_file: Annotated[
        Path | None, setting("reader-token-file", "Or set SLOTWISE_READER_TOKEN.")
    ] = None,
    operator_token_file: Annotated[
        Path | None, setting("operator-token-file", "Or set SLOTWISE_OPERATOR_TOKEN.")
    ] = None,
    tls_cert: Annotated[Path | None, setting("tls-cert", "Serve both ports with TLS.")] = None,
    tls_key: Annotated[Path | None, setting("tls-key", "That certificate's key.")] = None,
    tls_ca: Annotated[Path | None, setting("tls-ca", "Signed the clients and the peers.")] = None,
    mutual_tls: Annotated[
        bool, setting("mutual-tls", "Require gRPC clients' certificates.")
    ] = False,
    insecure: Annotated[bool, setting("insecure", "Face the network with no credentials.")] = False,
    etcd_ca: flags.EtcdCa = None,
    etcd_cert: flags.EtcdCert = None,
    etcd_key: flags.EtcdKey = None,
    max_edges: Annotated[int, setting("max-edges", "On this controller.", min=1)] = 10_000,
    max_watchers: Annotated[int, setting("max-watchers", "Open watches.", min=0)] = 1_000,
    log_format: flags.LogFormat = "text",
    log_level: flags.LogLevel = "info",
) -> None:
    """Run a controller. SIGHUP rereads its tokens and certificates."""
    from controller.settings import Settings
    from slotwise.config.values import parse_address
    from slotwise.daemon.logs import configure_logs
    from slotwise.wire.channels import Identity
    from slotwise_cli.lifetime import run
    from slotwise_cli.run_controller import parse_truths, serve, tokens

    def read_settings() -> Settings:
        return Settings(
            listen=parse_address(listen),
            admin=parse_address(admin),
            store=store,
            policy=policy,
            truths=parse_truths(true_rates or []),
            advertise=parse_address(advertise) if advertise else None,
            etcd_identity=Identity(None, etcd_ca, etcd_cert, etcd_key),
            agent_tokens=tokens("AGENT", agent_token_file),
            reader_tokens=tokens("READER", reader_token_file),
            operator_tokens=tokens("OPERATOR", operator_token_file),
            tls_cert=tls_cert,
            tls_key=tls_key,
            tls_ca=tls_ca,
            mutual_tls=mutual_tls,
            insecure=insecure,
            max_edges=max_edges,
            max_watchers=max_watchers,
        )

    configure_logs(log_format, log_level)
    run(serve(read_settings))


def agent(
    file: flags.OptionalEdgeFile = None,
    models: flags.ModelFolders = None,
    server: flags.LlamaServer = None,
    name: Annotated[str | None, setting("name", "In place of the file's name.")] = None,
    listen: Annotated[str | None, setting("listen", "In place of the file's listen.")] = None,
    admin: Annotated[str | None, setting("admin", "In place of the file's admin.")] = None,
    controllers: Annotated[
        str | None, setting("controllers", "In place of the file's.", metavar="H:P,H:P")
    ] = None,
    seed: Annotated[int | None, setting("seed", "For emulated delivery times.")] = None,
    log_format: flags.LogFormat = "text",
    log_level: flags.LogLevel = "info",
    watch: Annotated[bool, setting("watch", "Reload whenever the file changes.")] = False,
) -> None:
    """Run an edge agent. SIGHUP reloads the file and its secrets; SIGTERM drains and exits."""
    from slotwise.config.values import parse_address
    from slotwise.daemon.logs import configure_logs
    from slotwise.limits import check_name
    from slotwise_cli.edge_source import EdgeSource
    from slotwise_cli.lifetime import run
    from slotwise_cli.run_agent import serve
    from slotwise_cli.watching import FileWatch

    given = {
        "name": name and check_name(name),
        "listen": listen and parse_address(listen),
        "admin": admin and parse_address(admin),
        "controllers": controllers and tuple(map(parse_address, controllers.split(","))),
    }
    overrides = {key: value for key, value in given.items() if value}
    configure_logs(log_format, log_level)
    source = EdgeSource(file, models or (), server)
    run(serve(source, overrides, seed, FileWatch(file) if watch and file else None))


def copy_store(
    source: Annotated[str, Argument(help="A SQLite file, or etcd://H:P,H:P.")],
    target: Annotated[str, Argument(help="The same.")],
    overwrite: Annotated[bool, Option("--overwrite", help="Replace edges that it has.")] = False,
    etcd_ca: flags.EtcdCa = None,
    etcd_cert: flags.EtcdCert = None,
    etcd_key: flags.EtcdKey = None,
    as_json: flags.Json = False,
) -> None:
    """Copy what was learned from one store to another."""
    from contextlib import closing

    from controller.stores import copy_store as copy
    from controller.stores import open_store
    from slotwise.errors import InputError
    from slotwise.wire.channels import Identity

    if "://" not in source and not Path(source).is_file():
        raise InputError(f"{source}: there is no such store")
    identity = Identity(None, etcd_ca, etcd_cert, etcd_key)
    with closing(open_store(source, identity)) as old, closing(open_store(target, identity)) as new:
        copied = copy(old, new, overwrite=overwrite)
    flags.print_result(as_json, {"edges": copied}, f"copied {len(copied)} edges to {target}")
