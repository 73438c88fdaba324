"""Several copies of a service, on one edge's devices and among peers."""

import asyncio
import json
import re
import sys
import uuid
from pathlib import Path

import aiohttp
import pytest
from playwright.async_api import expect

from benchmarks.ports import free_port
from slotwise import Client
from slotwise.config.edge import load_edge
from slotwise.errors import InputError
from slotwise.sharing import outliers
from slotwise.sharing.agenda import Timeouts
from slotwise_cli import status, status_tables
from tests.edge_agent.test_by_hand import admin
from tests.edge_agent.test_peers import IDLE, cabled, code, served_by, shared
from tests.harness.cable import Cable
from tests.harness.live import Live
from tests.harness.programs import backend, run, until, write_edge
from tests.harness.protocols import OTHERS

LOCKING = Path(__file__).parents[1] / "harness/locking.py"
CARDS = {"gpu0": 1, "gpu1": 1, "gpu2": 1}
QUICK = {"emulate": {"start_time": 0.1, "delivery_time": 0.001}}


def phases(edge, name):
    return [copy.phase.value for copy in edge.service(name).replicas]


async def crowd(edge, name, done, path="?seconds=0.05", clients=6):
    """Clients that ask again at once, until `done`. Returns their answers."""
    answers = []

    async def client(number):
        while not done():
            answers.append(await edge.send(name, path, headers={"Cookie": f"n={number}"}))

    await asyncio.wait_for(asyncio.gather(*map(client, range(clients))), 40)
    return answers


def running(edge, name, count):
    return lambda: (
        sum(bool(copy.deliveries) and copy.placed for copy in edge.service(name).replicas) == count
    )


async def test_a_backlog_starts_copies_on_free_cards_and_a_spare_is_the_first_to_go(
    live, tmp_path, capsys
):
    for card in CARDS:
        (tmp_path / f"{card}.0").touch()
    model = {"command": [sys.executable, "-S", LOCKING, "${PORT}", tmp_path, "${DEVICE}", "1"]}
    services = {"hot": model | {"max_concurrency": 1, "max_copies": 2}, "old": model, "new": model}
    controller = await live.controller()
    edge = await live.edge(services, capacity=CARDS, controller=controller.address)
    await edge.get("old")
    answers = [await edge.send("hot"), *await crowd(edge, "hot", running(edge, "hot", 2))]
    assert len({json.loads(answer.body)["devices"][0] for answer in answers}) == 2
    assert await edge.metric("slotwise_copies", service="hot") == 2
    assert await edge.metric("slotwise_starts_total", service="hot") == 2
    assert await edge.metric("slotwise_requests_total", service="hot") == len(answers)

    def told():
        with Client(str(controller.address)) as client:
            (shown,), (summary,) = status.gather(client), client.list_edges()
        is_whole = shown["services"][0].get("deliveries") == len(answers)
        return is_whole and summary.used == 3 and shown

    shown = await until(lambda: asyncio.to_thread(told))
    assert (shown["services"][0]["arrivals"], shown["services"][0]["starts"]) == (len(answers), 2)
    status_tables.show([shown])
    assert "copy 2" in (text := capsys.readouterr().out) and "start hot#2: the wait for" in text

    await until(lambda: any(each.is_spare for each in edge.agent.runtime.scheduler.replicas))
    await edge.get("new")
    assert sorted(phases(edge, "hot")) == ["running", "stopped"] and phases(edge, "old") == [
        "running"
    ]
    assert (await admin(edge, "/unload"))[1]["unloaded"] == ["hot", "old", "new"]


async def test_logs_show_each_copy_and_a_reload_retires_one_without_loss(live):
    talker = {"command": ["sh", "-c", 'echo on $DEVICE; exec "$@"', "-", *backend()]}
    services = {"a": talker | {"max_concurrency": 1, "max_copies": 3}}
    edge, over = await live.edge(services, capacity=CARDS), False
    load = asyncio.ensure_future(crowd(edge, "a", lambda: over, clients=9))
    await until(running(edge, "a", 3))
    text = (await admin(edge, "/services/a/logs", "GET"))[1]
    assert all(f"==> {copy} <==\non gpu" in text for copy in ("a", "a#2", "a#3"))
    third = await asyncio.to_thread(run, "logs", "a#3", "--agent", edge.agent.admin)
    card = edge.agent.runtime.supervisor.devices_of(edge.service("a").replicas[2])
    assert re.findall("==>|on gpu.", third.stdout) == [f"on {card}"]
    fourth = await asyncio.to_thread(run, "logs", "a#4", "--agent", edge.agent.admin)
    assert "a has no copy '4'; the highest here is 3" in fourth.stderr
    for words, said in [("warm", "a#2"), "only `logs` takes one"], [("unload", ""), "is empty"]:
        assert said in (await asyncio.to_thread(run, *words, "--agent", edge.agent.admin)).stderr
    await edge.reload({"a": talker | {"max_concurrency": 1}})
    await until(lambda: phases(edge, "a") == ["running", "stopped", "stopped"])
    over = True
    assert {answer.status for answer in await load} == {200}


async def test_a_copy_that_cannot_start_on_one_card_loses_no_request(live):
    fussy = ["sh", "-c", 'test $DEVICE != gpu1 && exec "$@"', "-", *backend()]
    service = {"command": fussy, "max_concurrency": 1, "max_copies": 2}
    edge = await live.edge({"a": service}, capacity={"gpu0": 1, "gpu1": 1})
    answers = await crowd(edge, "a", lambda: edge.service("a").replicas[1].failures > 1)
    assert {answer.status for answer in answers} == {200}


async def test_a_shunned_copy_on_a_card_is_tried_again_later(live, tmp_path, monkeypatch):
    monkeypatch.setattr(outliers, "_FIRST_EJECTION", 0.5)
    service = {"command": backend("--mood", f"{tmp_path}/${{DEVICE}}"), "max_concurrency": 1}
    edge = await live.edge({"a": service | {"max_copies": 2}}, capacity={"gpu0": 1, "gpu1": 1})
    await crowd(edge, "a", running(edge, "a", 2))
    counts, first = edge.agent.runtime.journal.counts, edge.replica("a")
    (tmp_path / "gpu0").write_text("fail")
    answers = await crowd(edge, "a", lambda: counts[first.service, "shun"])
    assert 1 <= sum(answer.status == 500 for answer in answers) <= 3
    listed = (await admin(edge, "/services", "GET"))[1]["services"][0]
    assert [copy["devices"] for copy in listed["copies"] if copy["shunned"]] == [["gpu0"]]
    (tmp_path / "gpu0").unlink()
    served = first.deliveries
    answers = await crowd(edge, "a", lambda: first.deliveries > served + 3)
    assert {answer.status for answer in answers} == {200} and not await edge.metric(
        "slotwise_shunned"
    )


async def test_one_copy_in_all_holds_through_a_burst_a_backlog_and_a_cordon(live, tmp_path):
    live.timeouts = Timeouts(absence=0.0)
    (tmp_path / "data.0").touch()  # a second copy at once would fail to take it
    command = [sys.executable, "-S", LOCKING, "${PORT}", tmp_path, "data", "1"]
    wiki = {"command": command, "max_copies": 1, "max_concurrency": 1, "preload": True}
    wiki |= {"share": True}
    edges = await live.group(*[{"wiki": wiki}] * 3)
    (home,) = served_by(await asyncio.gather(*(e.send("wiki", "?seconds=0.1") for e in edges * 6)))
    other = edges[int(home[-1]) - 1]
    assert (await admin(other, "/services/wiki/warm"))[1]["error"]["code"] == "max_copies"
    assert (await admin(other, "/services/wiki/warm?group=1"))[1]["edge"] == home
    await admin(edges[int(home[-1])], "/cordon")
    (heir,) = served_by(await asyncio.gather(*(e.send("wiki") for e in edges * 2)))
    assert heir != home and sum([await e.metric("slotwise_failures_total") for e in edges]) == 0
    for edge in edges:
        await admin(edge, "/cordon")
    router = edges[int(home[-1])].node.router
    await until(lambda: not router.at_peers("wiki"))
    refused = await edges[int(home[-1])].send("wiki")
    assert code(refused) == (503, "no_peer") and b"cordoned or leaving: box-0, " in refused.body
    assert served_by([await edges[int(heir[-1])].send("wiki")]) == {heir}


async def test_a_partition_may_make_a_second_copy_but_not_for_long(live):
    live.timeouts = Timeouts(tick=0.1, absence=0.5)
    wiki = {"wiki": QUICK | {"max_copies": 1}}
    entry, host, cable = await cabled(live, wiki, wiki)
    await admin(host, "/services/wiki/warm")
    await entry.knows("box-1", "wiki", "running")
    cable.cut()
    assert served_by([await entry.send("wiki")]) == {"box-0"}
    cable.mend()
    await host.reaches("wiki", "stopped")
    assert phases(entry, "wiki") == ["running"]


async def test_a_box_that_shuts_down_listens_for_the_leases_that_it_has_granted(live):
    inner, ports = Live(live.folder), [free_port(), free_port()]
    live.callback((cable := Cable(ports[1])).close)
    entry = await live.edge(IDLE, name="entry", listen=f"127.0.0.1:{ports[0]}", peers=[cable.url])
    keys = {"name": "host", "listen": f"127.0.0.1:{ports[1]}", "peers": [entry.url]}
    host = await inner.edge({"a": QUICK}, drains=True, **keys)
    await entry.hears(1)
    cable.hold_new_connections()
    request = entry.send("a")
    await until(lambda: host.node.callers.granted)
    leaving = asyncio.ensure_future(inner.aclose())
    await until(lambda: host.agent.runtime.scheduler.closing)
    cable.mend()
    assert served_by([await request]) == {"host"}
    await leaving


@pytest.mark.parametrize("known_by", ["cookie", "key"])
async def test_sticky_clients_stay_through_load_at_whichever_edge_they_enter(live, known_by):
    shop = shared(sticky=True, max_concurrency=1, max_copies=2)
    edges = await live.group({"shop": shop}, {"shop": shop})
    copies = []

    async def user(number):
        jar = aiohttp.CookieJar(unsafe=True) if known_by == "cookie" else aiohttp.DummyCookieJar()
        key = {"Authorization": f"Bearer {number}"} if known_by == "key" else {}
        async with aiohttp.ClientSession(cookie_jar=jar, headers=key) as own:
            copies.append(seen := [])
            while len(seen) < 4 or len({each[0] for each in copies if each}) < 2:
                async with own.get(
                    f"{edges[len(seen) % 2].url}/upstream/shop/?seconds=0.03"
                ) as answer:
                    seen.append((await answer.json())["pid"])

    users = []
    while len({each[0] for each in copies if each}) < 2:
        users.append(asyncio.ensure_future(user(len(users))))
        await until(lambda: len(copies) == len(users) and len(copies[-1]) > 1)
    await asyncio.gather(*users)
    assert [len(set(seen)) for seen in copies] == [1] * len(users)


async def test_new_sticky_clients_are_dealt_round_and_a_broken_page_moves_none(live):
    shop = {"shop": shared(sticky=True)}
    edges = await live.group(shop, shop)
    await admin(edges[0], "/services/shop/warm")
    first = await edges[0].send("shop")
    hers = {"Cookie": first.headers["Set-Cookie"].partition(";")[0]}
    for _ in range(8):
        assert (await edges[0].send("shop", "?poison=1", headers=hers)).status == 500
    assert served_by([await edges[0].send("shop", headers=hers)]) == {"box-0"}
    await admin(edges[1], "/services/shop/warm")
    await edges[0].knows("box-1", "shop", "running")
    users = [await edges[0].send("shop", headers={"User-Agent": str(n)}) for n in range(6)]
    assert sorted(each.headers["X-Served-By"] for each in users) == ["box-0"] * 3 + ["box-1"] * 3


async def test_a_new_sticky_client_is_not_kept_at_a_copy_that_failed_it(live, tmp_path):
    (tmp_path / "0").write_text("fail")
    shop = {"sticky": True, "pinned": True}
    edges = await live.group(*({"a": shared("--mood", tmp_path / n, **shop)} for n in "01"))
    await edges[0].reaches("a", "running")
    await edges[0].knows("box-1", "a", "running")
    failed, served = [await edges[0].send("a") for _ in range(2)]
    assert (failed.status, "Set-Cookie" in failed.headers) == (500, False)
    assert served_by([served]) == {"box-1"}


async def test_a_service_that_is_not_shared_is_never_served_by_a_peer_or_for_one(live):
    own = {"notes": QUICK | {"share": False}, "diary": QUICK | {"share": False}}
    private, public = await live.group(own, {"notes": QUICK}, capacity=2)
    await admin(public, "/services/notes/warm")
    assert served_by([await private.send("notes")]) == {"box-0"}
    await admin(public, "/unload?group=1")
    assert phases(private, "notes") == ["running"]
    assert served_by([await public.send("notes")]) == {"box-1"}
    assert code(await public.send("diary")) == (404, "model_not_found")


async def test_a_cordoned_box_finishes_what_it_began_and_hands_on_the_rest(live, tmp_path):
    service, gate = shared(max_concurrency=1), tmp_path / "gate"
    box, peer = await live.group({"a": service, "own": QUICK}, {"a": service}, capacity=2)
    await admin(box, "/services/a/warm")
    begun = box.send("a", f"?gate={gate}")
    await box.holds("a", 1)
    done = await asyncio.to_thread(run, "cordon", "--agent", box.agent.admin)
    assert "in service: 1" in done.stdout and done.stdout.endswith("its own clients: own\n")
    assert served_by([await box.send("a"), await peer.send("a")]) == {"box-1"}
    assert served_by([await box.send("own")]) == {"box-0"}
    gate.touch()
    assert served_by([await begun]) == {"box-0"}
    assert b"own" not in (await peer.ask("/v1/models")).body.replace(b"owned", b"")
    waiter = peer.send("own")
    await asyncio.to_thread(run, "uncordon", "--agent", box.agent.admin)
    assert served_by([await waiter]) == {"box-0"}


async def test_a_cordon_lasts_over_a_restart_and_needs_peers(live):
    peers = {"peers": ["http://127.0.0.1:1"]}
    first = await live.edge(IDLE, **peers)
    await admin(first, "/cordon")
    second = await live.edge(IDLE, **peers)
    assert await second.metric("slotwise_cordoned") == 1
    await admin(second, "/uncordon")
    assert await (alone := await live.edge(IDLE)).metric("slotwise_cordoned") == 0
    assert (await admin(alone, "/cordon"))[1]["error"]["code"] == "no_peers"


async def test_a_front_door_serves_warms_and_unloads_its_peers_services(live, capsys):
    controller = await live.controller()
    door, *boxes = await live.group({}, {"a": QUICK}, {"a": QUICK}, controller=controller.address)

    async def command(*words):
        return await asyncio.to_thread(run, *words, "--agent", door.agent.admin)

    assert "reach with --group" in (await command("warm", "a")).stderr
    ready = (await command("warm", "a", "--group")).stdout
    await until(lambda: door.agent.admission.is_running("a", any_edge=True))  # by an update
    (where,) = served_by([await door.send("a")])
    assert ready.startswith(f"a is ready on {where}")

    async def is_shown_idle():
        table = (await command("status")).stdout.partition("Where each service is:")[2]
        return table.split()[-5:] == ["a", where, "1", "running", "0"]

    await until(is_shown_idle)
    assert (await command("unload", "--group", "--for=1h")).stdout.startswith(
        f"unloaded a on {where}"
    )
    assert code(await door.send("a")) == (503, "unloaded")
    await command("warm", "a", "--group")
    assert [
        (await admin(box, "/services", "GET"))[1]["services"][0]["unloaded_for_seconds"]
        for box in boxes
    ] == [0, 0]

    def shown():
        with Client(str(controller.address)) as client:
            status_tables.show(status.gather(client))

    await asyncio.to_thread(shown)
    assert "It has no services of its own." in capsys.readouterr().out
    with pytest.raises(InputError, match="or none if it has `peers`"):
        await live.edge({})


async def test_both_pages_show_each_copy(live, browser):
    controller = await live.controller()
    service = {"emulate": {"start_time": 0.05}, "max_concurrency": 1, "max_copies": 2}
    edge = await live.edge({"a": service}, capacity=CARDS, controller=controller.address)
    await crowd(edge, "a", running(edge, "a", 2))
    page = await browser.new_page()
    for url in (f"http://{edge.agent.admin}/", f"http://{controller.admin}/#edge"):
        await page.goto(url)
        await expect(page.locator("main")).to_contain_text(re.compile("copy 2: running on gpu"))
        await expect(page.locator("main")).to_contain_text("2 of 3")


async def test_two_copies_of_a_container_come_and_go_apart(live, httpd):
    container = {"container": httpd, "ready": "/", "stop_timeout": 1}
    services = {"a": container | {"max_concurrency": 1, "max_copies": 2}, "b": QUICK}
    edge = await live.edge(services, name=uuid.uuid4().hex, capacity={"gpu0": 1, "gpu1": 1})
    answers = await crowd(edge, "a", running(edge, "a", 2), "", clients=12)
    await edge.get("b")
    assert {answer.status for answer in [*answers, await edge.send("a")]} == {200}
    assert sorted(phases(edge, "a")) == ["running", "stopped"]
    assert not await edge.metric("slotwise_failures_total")


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"max_copies": 0}, "max_copies"),
        ({"max_copies": 2}, "with no max_concurrency"),
        ({"max_copies": 2, "max_concurrency": 1, "port": 9000}, "it has a fixed port"),
        ({"max_copies": 2, "max_concurrency": 1, "devices": "gpu0"}, "it fits one device"),
    ],
)
def test_a_max_copies_that_cannot_work_is_named(tmp_path, keys, said):
    file, warnings = (
        write_edge(tmp_path / "edge.yaml", {"a": {"command": "x"} | keys}, capacity=CARDS),
        [],
    )
    try:
        load_edge(file, warnings.append)
    except InputError as error:
        warnings.append(str(error))
    assert len(warnings) == 1 and said in warnings[0]


async def calls(edge, done):
    answers = []

    async def client():
        while not done():
            answers.append(await edge.send("a", "?seconds=0.05"))

    await asyncio.wait_for(asyncio.gather(*(client() for _ in range(6))), 60)
    return answers


@pytest.mark.parametrize("protocol", OTHERS)
async def test_every_protocol_has_copies_on_a_boxs_devices(live, protocol):
    service = {"command": backend(), "max_concurrency": 1, "max_copies": 2}
    edge = await live.edge({"a": service}, capacity=CARDS)
    answers = await calls(edge, running(edge, "a", 2))
    assert len({(await answer.json())["pid"] for answer in answers}) == 2
    await edge.holds("a", 0)
    await until(lambda: edge.service("a").arrivals == len(answers))


@pytest.mark.parametrize("protocol", ["grpc"])
async def test_a_grpc_copy_that_fails_is_passed_over(live, protocol, tmp_path):
    service = {"command": backend("--mood", f"{tmp_path}/${{DEVICE}}"), "max_concurrency": 1}
    edge = await live.edge({"a": service | {"max_copies": 2}}, capacity={"gpu0": 1, "gpu1": 1})
    await calls(edge, running(edge, "a", 2))
    (tmp_path / "gpu0").write_text("fail")
    counts, service = edge.agent.runtime.journal.counts, edge.service("a")
    assert 2 <= sum(not a.status for a in await calls(edge, lambda: counts[service, "shun"])) <= 3
    enough = service.arrivals + 20
    assert {a.status for a in await calls(edge, lambda: service.arrivals > enough)} == {200}
