"""Requests whose service is at a peer that has fallen silent."""

import asyncio

import pytest
from playwright.async_api import expect

from benchmarks.ports import free_port
from slotwise.sharing.agenda import Timeouts
from tests.edge_agent.test_by_hand import admin
from tests.edge_agent.test_copies import QUICK
from tests.edge_agent.test_peers import IDLE, cabled, code, served_by
from tests.harness.cable import Cable
from tests.harness.live import Live
from tests.harness.programs import run, until

WIKI = {"wiki": QUICK | {"max_copies": 1}}


@pytest.fixture(autouse=True)
def quick_ticks(live):
    live.timeouts = Timeouts(tick=0.1)


@pytest.fixture
def trio(live):
    """Starts the edge of that name. The holder is called through `trio.cable`."""
    ports = {name: free_port() for name in ("door", "holder", "spare")}
    live.callback((cable := Cable(ports["holder"])).close)
    urls = {name: f"http://127.0.0.1:{port}" for name, port in ports.items()}

    def start(name, within=live, **keys):
        known = urls | {"holder": cable.url}
        keys |= {"listen": f"127.0.0.1:{ports[name]}"}
        keys |= {"peers": [url for other, url in known.items() if other != name]}
        return within.edge({} if name == "door" else WIKI, name=name, **keys)

    start.cable = cable
    return start


async def idle_beside_a_copy(trio, **keys):
    holder, spare = await trio("holder", **keys), await trio("spare")
    await spare.hears(1)
    await admin(holder, "/services/wiki/warm")
    await spare.knows("holder", "wiki", "running")
    return spare


async def test_an_idle_box_takes_over_from_one_that_a_door_finds_silent(live, trio):
    live.timeouts = Timeouts(tick=0.1, absence=0.3)
    await idle_beside_a_copy(trio)
    door = await trio("door")
    await door.hears(2)
    await door.knows("holder", "wiki", "running")
    trio.cable.cut()
    assert served_by([await door.send("wiki")]) == {"spare"}


async def test_the_only_copy_moves_at_once_from_a_box_that_shuts_down_behind_a_proxy(live, trio):
    """The proxy refuses no connection, so only its last update shows that it runs nothing."""
    live.timeouts = Timeouts(tick=0.1, absence=600.0)
    inner = Live(live.folder)
    spare = await idle_beside_a_copy(trio, within=inner, drains=True)
    await inner.aclose()
    await spare.hears(0)
    assert served_by([await asyncio.wait_for(spare.send("wiki"), 30)]) == {"spare"}


async def test_a_request_gives_up_on_a_peer_that_stays_away(live):
    live.timeouts = Timeouts(tick=0.1, absence=0.3)
    entry, _, cable = await cabled(live, IDLE, {"only": QUICK})
    cable.cut()
    assert code(await entry.send("only")) == (503, "no_peer")


async def test_requests_that_outwait_a_peer_are_shown_with_what_it_held(live):
    entry, host, cable = await cabled(live, IDLE, {"only": QUICK})
    await admin(host, "/services/only/warm")
    await entry.knows("box-1", "only", "running")
    cable.cut()
    patient, hasty = entry.send("only"), entry.send("only")

    async def queued(count):
        return await entry.metric("slotwise_peer_queue_length") == count

    await until(lambda: queued(2))
    shown = (await asyncio.to_thread(run, "status", "--agent", entry.agent.admin)).stdout
    assert "requests that wait for box-1 to come back: 2" in shown
    assert shown.split()[-6:] == ["only", "box-1", "1", "running", "0", "AWAY"]
    hasty.cancel()
    await until(lambda: queued(1))
    cable.mend()
    assert served_by([await patient]) == {"box-1"} and await queued(0)


async def test_a_request_that_ends_while_its_peer_is_away_is_counted_where_it_entered(live):
    entry, _, cable = await cabled(live, IDLE, {"a": QUICK, "b": QUICK | {"queue_timeout": 0.1}})
    cable.cut()
    hasty = entry.send("a")
    await until(lambda: entry.metric("slotwise_peer_queue_length"))
    hasty.cancel()
    assert code(await entry.send("b")) == (504, "queue_timeout")
    await until(lambda: entry.node.lost_counts > 1)
    assert await entry.metric("slotwise_no_peer_total") == 2


async def test_the_pages_show_a_front_door_and_what_waits_there(live, browser):
    controller = await live.controller()
    door, host, cable = await cabled(live, {}, {"only": QUICK}, controller=controller.address)
    await admin(host, "/services/only/warm")
    await door.knows("box-1", "only", "running")
    cable.cut()
    waiter, page = door.send("only"), await browser.new_page()
    dashboard = f"http://{controller.admin}/"
    for url, *shown in [
        (f"http://{door.agent.admin}/", "1waiting for a peer", "a front door"),
        (dashboard, "1requests queued", "a front door"),
        (f"{dashboard}#box-0", "1requests queued", "a front door", "box-1 (lost)onlyrunning"),
    ]:
        await page.goto(url)
        for words in shown:
            await expect(page.locator("main")).to_contain_text(words)
    cable.mend()
    assert served_by([await waiter]) == {"box-1"}
