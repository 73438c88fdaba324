"""The entry point. Each command imports what it needs when it runs, so that --help is quick."""

import atexit
import gc
import os
import sys
from typing import Annotated, NoReturn

import typer

from slotwise.errors import InputError, SlotwiseError
from slotwise_cli.commands import experiments, files, operating, queries, servers, traffic
from slotwise_cli.flag_groups import with_groups
from slotwise_cli.repeats import Command

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    experiments.demo,
    servers.agent,
    servers.controller,
    files.init,
    files.check,
    files.schema,
    files.import_file,
    files.unit,
    queries.status,
    operating.ps,
    operating.warm,
    operating.unload,
    operating.logs,
    operating.reload,
    operating.cordon,
    operating.uncordon,
    traffic.load,
    traffic.simulate,
    experiments.index,
    experiments.reproduce,
    queries.forget,
    servers.copy_store,
):
    name = "import" if command is files.import_file else None
    app.command(name, cls=Command)(with_groups(command))


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Places K of N services on an edge machine so that people wait least."""
    if version:
        from importlib import metadata

        print(f"slotwise {metadata.version('slotwise')}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


def _fail(message: str, code: int) -> NoReturn:
    print("error:", " ".join(message.splitlines()), file=sys.stderr)
    sys.exit(code)


def main() -> None:
    # Our arrays are small, so a pool of BLAS threads would only cost memory and start-up time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    # Collections would take a quarter of a short command's time, as it imports and as it exits.
    gc.set_threshold(10_000, 10, 10)
    atexit.register(gc.freeze)
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        sys.exit(app(prog_name="slotwise", standalone_mode=False))
    except InputError as error:
        _fail(str(error), 2)
    except SlotwiseError as error:
        _fail(str(error), 1)
    except (KeyboardInterrupt, typer.Abort):
        sys.exit(130)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)
    except typer.TyperException as error:
        _fail(error.format_message(), 2)
