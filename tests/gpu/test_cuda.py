"""The NVIDIA meter on a real card, with real allocations. It takes most of the first card."""

from urllib.error import HTTPError

import pytest

from edge_agent.memory.meters.nvidia import Nvidia
from tests.gpu.card import ALLOCATOR, FIRST_CARD, other_program
from tests.harness.programs import fetch, wait_until

CONTEXT = 1000  # the most megabytes that CUDA takes for itself in each process

pytestmark = pytest.mark.timeout(600)


def metered(programs, sizes, **keys):
    services = {
        name: {"command": [*ALLOCATOR, "${PORT}", str(int(size))], "env": FIRST_CARD, **keys}
        for name, size in sizes.items()
    }
    return programs.agent(services, capacity="auto", meter="nvidia:0")


def ask(agent, *paths):
    for path in paths:
        fetch(f"{agent.url}/upstream/{path}")


def placed(agent, name):
    return agent.metric("slotwise_placed", service=name)


def test_the_meter_sees_what_a_process_takes_and_frees(free):
    meter, taken = Nvidia(0), free // 4
    before = meter.read({}).rest
    with other_program(taken) as process:
        reading = meter.read({"it": [process.pid]})
        own = sum(share.use for share in reading.shares.values())
        print(f"took {taken} MB: {own} by process, and {reading.rest - before} more by difference")
        assert taken <= own + reading.rest - before <= taken + CONTEXT
    wait_until(lambda: abs(meter.read({}).rest - before) < 100)


def test_sizes_are_learned_and_only_what_fits_stays_together(programs, free):
    sizes = {"small": 0.1 * free, "large": 0.55 * free, "other": 0.5 * free}
    agent = metered(programs, sizes)
    ask(agent, "large/", "other/", "small/", "large/", "small/", "large/")
    assert [placed(agent, name) for name in sizes] == [1, 1, 0]
    for name, size in sizes.items():
        peak = agent.metric("slotwise_memory_peak_bytes", service=name) / 1e6
        assert 0.99 * size <= peak <= size + CONTEXT
    assert "lacked memory" not in agent.log


def test_a_model_waits_while_another_program_has_its_memory(programs, free):
    agent = metered(programs, {"a": 0.6 * free})
    ask(agent, "a/", "a/")
    fetch(f"{agent.admin}/services/a/unload", b"")
    with other_program(int(0.6 * free)):
        assert agent.event("short_of_memory")["service"] == "a"
    ask(agent, "a/")
    assert "lacked memory" not in agent.log


def test_a_start_that_runs_out_gets_more_room_and_keeps_its_request(programs, free):
    agent = metered(programs, {"a": 0.6 * free, "b": 0.6 * free}, size="100MB")
    ask(agent, "a/", "b/")
    assert "b failed: its output says that it lacked memory" in agent.log
    assert not placed(agent, "a")


def test_a_request_that_runs_out_makes_room_for_the_next(programs, free):
    agent = metered(programs, {"a": 0.3 * free, "b": 0.3 * free})
    ask(agent, "a/", "b/")
    with pytest.raises(HTTPError, match="500"):
        ask(agent, f"b/{int(0.75 * free)}")
    wait_until(lambda: not placed(agent, "a"))
    wait_until(lambda: ask(agent, f"b/{int(0.75 * free)}") is None, ignoring=[HTTPError])
