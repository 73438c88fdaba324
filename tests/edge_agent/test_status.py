"""The one status of an edge, as each of its readers shows it."""

import asyncio
import json
from unittest.mock import ANY

import pytest

from benchmarks.ports import free_port
from slotwise import Client
from slotwise.daemon.tasks import paced
from slotwise.errors import suggestion
from slotwise_cli import status
from slotwise_cli.lifetime import Reloader
from tests.harness.programs import until

EMULATED = {"emulate": {"delivery_time": 0}}
BROWSER = {"Accept": "text/html", "Sec-Fetch-Mode": "navigate", "Sec-Fetch-Dest": "document"}


async def from_agent(edge):
    async with edge.http.get(f"http://{edge.agent.admin}/services") as answer:
        return status.of_agent(await answer.json())


async def from_controller(controller):
    def gather():
        with Client(str(controller.address)) as client:
            return status.gather(client)

    return await asyncio.to_thread(gather)


async def test_an_address_that_is_down_is_placed_for_no_reader(live):
    controller = await live.controller()
    hosted = {"hosted": {"address": f"http://127.0.0.1:{free_port()}"}}
    near, far = await live.group({"own": EMULATED}, hosted, controller=controller.address)
    await far.reaches("hosted", "running")
    assert (await far.send("hosted")).status == 502

    async def all_agree():
        (peer,) = (await from_agent(near))["peers"]
        (reported,) = (await from_controller(controller))[1]["services"]
        return [each["phase"] for each in (*peer["holdings"], reported)] == ["stopped"] * 2

    await until(all_agree)
    (own,) = (await from_agent(far))["services"]
    assert (own["phase"], own["placed"]) == ("down", False)
    assert await far.metric("slotwise_placed") == 0
    assert b">down<" in (await far.ask("/", headers=BROWSER)).body
    assert b"running on" not in (await near.ask("/", headers=BROWSER)).body


async def test_a_model_is_not_loaded_if_only_a_cordoned_peer_has_it(live):
    near, far = await live.group({"a": EMULATED}, {"a": EMULATED | {"pinned": True}})

    async def is_listed_as(word):
        return json.loads((await near.ask("/v1/models/a")).body)["status"]["value"] == word

    await until(lambda: is_listed_as("loaded"))
    async with far.http.post(f"http://{far.agent.admin}/cordon") as answer:
        assert answer.status == 200
    await until(lambda: is_listed_as("unloaded"))


async def test_the_json_has_numbers_and_nulls_where_the_protos_have_strings_and_blanks(live):
    controller = await live.controller()
    edge = await live.edge({"a": EMULATED}, controller=controller.address)
    shared = {"name": "a", "phase": "stopped", "placed": False, "devices": [], "copies": []}
    shared |= dict.fromkeys(("queued", "in_service", "unloaded_for_seconds", "is_unmeasured"), 0)
    shared |= dict.fromkeys(("failed", "rejected", "timed_out", "server_errors"), 0)
    shared |= dict.fromkeys(("prompt_tokens", "completion_tokens", "cached_tokens"), 0)
    shared |= dict.fromkeys(("start_seconds", "cold_seconds", "stop_seconds", "tokens_per_second"))
    shared |= dict.fromkeys(("last_failure", "last_failure_age_seconds", "note", "shortage"))
    shared |= {"restored_tokens": 0, "prompts_not_kept": None}
    shared |= dict.fromkeys(("p50_latency_seconds", "p99_latency_seconds"))
    shared |= dict.fromkeys(("used_bytes", "peak_bytes", "size_bytes"))
    assert (await from_agent(edge))["services"] == [shared]
    learned = dict.fromkeys(("arrivals", "deliveries", "starts", "wakes"), 0)
    learned |= dict.fromkeys(("delivery_rate", "wake_seconds", "mean_latency_seconds"))
    (shown,) = await from_controller(controller)
    assert shown["services"] == [shared | learned | {"arrival_rate": ANY}]
    assert shown["sleep_capacity"] is shown["trouble"] is shown["conflict"] is None


@pytest.mark.slow
async def test_long_lists_are_whole_though_reloads_come_between_their_steps(live):
    kept, more = ({f"{stem}{n}": EMULATED for n in range(250)} for stem in ("kept", "more"))
    edge = await live.edge(more | kept)
    for services in (kept, more | kept) * 2:
        lists = [asyncio.ensure_future(edge.ask(path)) for path in ("/v1/models", "/running")]
        scrape = asyncio.ensure_future(edge.metric("slotwise_starts_total", service="kept249"))
        page = asyncio.ensure_future(edge.ask("/", headers=BROWSER))
        for _ in range(8):
            await asyncio.sleep(0)
        await edge.reload(services)
        models, running = [json.loads((await each).body) for each in lists]
        assert kept.keys() <= {each["id"] for each in models["data"]}
        assert running == {"running": []} and await scrape == 0 and b"kept249" in (await page).body


async def test_only_a_long_list_gives_way_to_the_loop():
    others = []
    asyncio.get_running_loop().call_soon(others.append, "ran")
    assert [n async for n in paced(range(50))] == list(range(50)) and not others
    assert [n async for n in paced(range(500))] == list(range(500)) and others


def test_the_nearest_of_ten_thousand_names_is_suggested():
    names = [f"org/Model-{n}" for n in range(10_000)]
    assert suggestion("org/modle-1234", names) == "; did you mean 'org/Model-1234'?"


async def test_a_reload_that_is_asked_for_during_the_start_waits_for_it():
    reloader = Reloader(lambda: asyncio.sleep(0, "reloaded"))
    asked = asyncio.ensure_future(reloader.now())
    for _ in range(3):
        await asyncio.sleep(0)
    assert not asked.done()
    running = asyncio.ensure_future(reloader.keep_reloading())
    assert await asked == "reloaded"
    running.cancel()
