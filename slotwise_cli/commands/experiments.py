"""demo, index and reproduce."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from slotwise.errors import InputError
from slotwise_cli import flags


def demo(
    seconds: Annotated[float, Option(help="How long the load runs.")] = 30,
    edges: Annotated[
        int | None, Option(min=1, max=32, help="How many agents. [default: 2, or 3 with --peers]")
    ] = None,
    peers: Annotated[
        bool, Option("--peers", help="Instead, one workload on edges alone and then sharing.")
    ] = False,
    clients: Annotated[
        bool, Option("--clients", help="Instead, two scripts and a chat on one slot, against LRU.")
    ] = False,
    policy: Annotated[str, Option(help="Any that the controller takes.")] = "ucb-whittle",
    seed: flags.Seed = 1,
    as_json: flags.Json = False,
) -> None:
    """Run a controller, agents and load on the paper's scenario."""
    from slotwise.policies import check_policy
    from slotwise_cli import demos
    from slotwise_cli.children import with_children
    from slotwise_cli.lifetime import run

    seconds, policy = flags.positive("--seconds", seconds), check_policy(policy)
    if clients and (peers or edges is not None):
        raise InputError("--clients runs one edge, so it goes with neither --peers nor --edges")
    if clients and policy in ("lru", "whittle"):
        raise InputError(f"--clients compares lru with another policy, which cannot be {policy}")
    work, show = demos.paper, demos.show_paper
    if clients:
        work, show = demos.clients, demos.show_clients
    elif peers:
        work, show = demos.peers, demos.show_peers
    asked = (seconds, edges or (3 if peers else 2), policy, seed)
    report = {"policy": policy, "seconds": seconds}
    report |= run(with_children(lambda children: work(demos.Demo(children, *asked))))
    flags.print_result(as_json, report, show)
    if report["failed"]:
        raise Exit(1)


def index(
    arrival_rate: Annotated[float, Option(help="Requests a second.")],
    delivery_rate: Annotated[float, Option(help="1 / the mean delivery time.")],
    states: Annotated[int, Option(min=0, max=1_000_000, help="The last state.")] = 10,
    objective: Annotated[
        flags.ObjectiveName, Option(help="The paper's is the default.")
    ] = "per-service",
    as_json: flags.Json = False,
) -> None:
    """Print one service's Whittle index, state by state."""
    from slotwise.index.whittle import whittle_index

    values = whittle_index(arrival_rate, delivery_rate, states, objective=objective).tolist()
    lines = ["state  index", *(f"{state:5}  {value:.6g}" for state, value in enumerate(values))]
    flags.print_result(as_json, {"objective": objective, "index": values}, "\n".join(lines))


def reproduce(
    out: Annotated[
        Path | None, Option(help="Where the plots and CSVs go. [default: a new folder, results]")
    ] = None,
    quick: Annotated[bool, Option("--quick", help="Fewer seeds and shorter runs.")] = False,
    seed: flags.Seed = 1,
    as_json: flags.Json = False,
) -> None:
    """Run the paper's experiments."""
    from slotwise_cli.paper.reproduce import run_all, show

    flags.print_result(as_json, run_all(out, quick=quick, seed=seed), show)
