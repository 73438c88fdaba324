"""Hooks run around each start and stop, and are told why."""

import asyncio

import pytest

from edge_agent.services.drivers.base import ServiceError
from edge_agent.services.hooks import Hook
from slotwise.scheduling.causes import Cause
from tests.harness.programs import until

QUICK = {"emulate": {"delivery_time": 0}}


class Recorder(Hook):
    def __init__(self, name, steps):
        self.name, self.steps, self.reasons = name, steps, []

    def record(self, step, action):
        self.steps.append(f"{self.name} {step}")
        self.reasons.append(action.reason)

    def before_start(self, action, driver):
        self.record("before_start", action)

    async def after_start(self, action, driver):
        self.record("after_start", action)

    async def before_stop(self, action, driver):
        self.record("before_stop", action)

    async def after_stop(self, action, driver):
        self.record("after_stop", action)


async def edge_with(live, service, *hooks):
    edge = await live.edge({"a": service}, capacity=1)
    for hook in hooks:
        edge.agent.runtime.supervisor.add_hook(hook)
    return edge


async def status_of(edge):
    async with edge.http.get(f"{edge.url}/upstream/a/") as answer:
        return answer.status


async def test_a_stop_runs_the_hooks_in_reverse_and_tells_them_why(live):
    steps = []
    first, second = Recorder("1", steps), Recorder("2", steps)
    edge = await edge_with(live, QUICK | {"idle_timeout": 0.05}, first, second)
    assert await status_of(edge) == 200
    await edge.reaches("a", "stopped")
    assert steps == [
        *("1 before_start", "2 before_start", "1 after_start", "2 after_start"),
        *("2 before_stop", "1 before_stop", "2 after_stop", "1 after_stop"),
    ]
    assert first.reasons[-2:] == [Cause.IDLE] * 2


async def test_a_hook_can_tell_a_failure_from_an_orderly_stop(live):
    hook = Recorder("1", steps := [])
    edge = await edge_with(live, {"command": "false"}, hook)
    assert await status_of(edge) >= 500
    await until(lambda: "1 after_stop" in steps)
    assert "1 after_start" not in steps and hook.reasons[-1] is Cause.START_FAILED


async def test_no_request_is_let_in_until_the_hooks_of_the_start_are_done(live):
    began, done = asyncio.Event(), asyncio.Event()

    class Slow(Hook):
        async def after_start(self, action, driver):
            began.set()
            await done.wait()

    edge = await edge_with(live, QUICK, Slow())
    request = asyncio.create_task(status_of(edge))
    await began.wait()
    assert not (await asyncio.wait([request], timeout=0.1))[0]
    done.set()
    assert await request == 200


async def test_a_hook_that_fails_does_not_keep_a_service_from_stopping(live, caplog):
    class Broken(Hook):
        async def before_stop(self, action, driver):
            raise OSError("the disk is full")

    edge = await edge_with(live, QUICK | {"idle_timeout": 0.05}, Broken())
    assert await status_of(edge) == 200
    await edge.reaches("a", "stopped")
    assert "a hook failed in the stop of a" in caplog.text
    caplog.clear()


@pytest.mark.parametrize("code", [None, 0, 1, 126, 127, 137, -9])
def test_only_a_program_that_ran_and_failed_is_worth_a_second_start(code):
    assert ServiceError("it exited with code 1", code).is_crash == (code in (1, 137, -9))
