"""Apps, whose copy on each box has data of its own, among boxes that share."""

import asyncio
import sys

import pytest

from benchmarks.ports import free_port
from slotwise.sharing.agenda import Timeouts
from tests.edge_agent.test_by_hand import admin
from tests.edge_agent.test_copies import LOCKING, QUICK
from tests.edge_agent.test_peers import cabled, code, served_by, shared
from tests.harness.live import Live
from tests.harness.programs import backend, until

APP = {"command": backend()}
BROWSER = {"Accept": "text/html", "User-Agent": "Mozilla/5.0"}


def by_model(edge, name):
    return asyncio.ensure_future(edge.ask("/v1/echo", "POST", json={"model": name}))


@pytest.mark.parametrize("keys", [{}, {"sticky": True}, {"max_copies": 1}])
async def test_a_note_is_read_where_it_was_saved_though_a_peer_runs_the_app(live, tmp_path, keys):
    def notes(name):
        (folder := tmp_path / name).mkdir()
        server = [sys.executable, "-S", "-m", "http.server", "-b", "127.0.0.1", "${PORT}"]
        return {"notes": {"command": server, "cwd": folder} | keys}

    home, other = await live.group(notes("home"), notes("other"))
    (tmp_path / "home/note").write_text("buy milk")
    assert (await other.send("notes", "note")).status == 404
    await home.knows("box-1", "notes", "running")
    answer = await home.send("notes", "note")
    assert (answer.status, answer.body) == (200, b"buy milk")


async def test_only_requests_by_model_go_to_the_copy_at_a_peer(live):
    app = APP | {"hosts": ["app.test"], "passive_paths": ["/ping"], "waiting_page": True}
    box, peer = await live.group({"app": app}, {"app": app | {"pinned": True}})
    await box.knows("box-1", "app", "running")
    assert served_by([await by_model(box, "app")]) == {"box-1"}
    assert (await box.get("app", "ping"))["phase"] == "stopped"
    assert b"It is starting." in (await box.send("app", headers=BROWSER)).body
    await box.reaches("app", "running")
    assert served_by([await box.ask("/", headers=BROWSER | {"Host": "app.test"})]) == {"box-0"}
    await admin(box, "/unload")
    assert (await admin(box, "/services/app/warm?group=1"))[1]["edge"] == "box-0"
    assert peer.service("app").arrivals == 1


async def test_one_box_cannot_consent_for_another(live):
    edges = await live.group({"app": shared()}, {"app": APP | {"pinned": True}})
    await edges[0].knows("box-1", "app", "running")
    assert served_by([await edges[0].send("app")]) == {"box-0"}


@pytest.mark.parametrize("keys", [{}, {"max_copies": 2}])
async def test_a_cordon_and_a_shutdown_hand_on_only_the_requests_by_model(live, tmp_path, keys):
    urls = [f"http://127.0.0.1:{free_port()}" for _ in range(2)]
    app, inner = {"app": APP | {"max_concurrency": 1} | keys}, Live(tmp_path)
    box = await inner.edge(app, name="box", drains=True, listen=urls[0][7:], peers=urls)
    peer = await live.edge(app, name="peer", listen=urls[1][7:], peers=urls)
    box.http = peer.http  # the client outlives the box
    live.push_async_callback(inner.aclose)
    live.callback((tmp_path / "gate").touch)
    await box.hears(1)
    begun = box.send("app", f"?gate={tmp_path / 'gate'}")
    await until(lambda: box.replica("app").serving)
    saving = box.send("app")
    await box.holds("app", 2)
    chat = by_model(box, "app")
    await admin(box, "/cordon")
    assert served_by([await chat]) == {"peer"}
    await box.holds("app", 2)
    leaving = asyncio.ensure_future(inner.aclose())
    await until(lambda: box.agent.runtime.scheduler.closing)
    (tmp_path / "gate").touch()
    assert served_by([await begun]) == {"box"}
    assert (await saving).headers.get("X-Served-By") != "peer"
    await leaving
    assert peer.service("app").arrivals == 1


@pytest.mark.slow
async def test_boxes_take_turns_at_an_app_of_which_only_one_copy_may_run(live, tmp_path):
    (tmp_path / "data.0").touch()  # a second copy at once would fail to take it
    command = [sys.executable, "-S", LOCKING, "${PORT}", tmp_path, "data", "1"]
    wiki = {"command": command, "max_copies": 1, "max_wait": 0.1, "pinned": True}
    edges, answered = await live.group(*[{"wiki": wiki}] * 3), [0, 0, 0]
    await admin(edges[2], "/cordon")

    async def client(number):
        while min(answered) < 1:
            answer = await edges[number].send("wiki", "?seconds=0.02")
            assert served_by([answer]) == {f"box-{number}"}
            answered[number] += 1

    await asyncio.wait_for(asyncio.gather(*map(client, [0, 1, 2] * 2)), 40)
    assert sum([await edge.metric("slotwise_failures_total") for edge in edges]) == 0


async def test_a_door_does_not_guess_between_two_boxes_even_while_one_is_away(live):
    live.timeouts = Timeouts(absence=0.0)
    inner = await live.enter_async_context(Live(live.folder))
    urls = [f"http://127.0.0.1:{free_port()}" for _ in range(3)]
    door, _, _ = [
        await within.edge(services, name=name, listen=url[7:], peers=urls)
        for within, services, name, url in zip(
            (live, live, inner),
            ({}, {"notes": APP}, {"notes": APP}),
            ("door", "one", "two"),
            urls,
            strict=True,
        )
    ]
    await until(lambda: all(peer.view and peer.is_tried for peer in door.peers))
    refused = await door.send("notes")
    assert code(refused) == (409, "several_edges")
    assert b"one and two each list it" in refused.body and b"`share: true`" in refused.body
    await inner.aclose()
    await door.hears(1)
    assert code(await door.send("notes")) == (409, "several_edges")
    assert served_by([await by_model(door, "notes")]) == {"one"}


async def test_a_door_does_not_guess_while_a_peer_has_never_answered(live):
    live.timeouts = Timeouts(boot=0.0)
    urls = [f"http://127.0.0.1:{free_port()}" for _ in range(3)]
    await live.edge({"notes": APP, "idle": QUICK}, name="one", listen=urls[1][7:], peers=urls)
    door = await live.edge({}, name="door", listen=urls[0][7:], peers=urls)
    await until(lambda: "notes" in door.agent.admission.directory.listed)
    refused = await door.send("notes")
    assert code(refused) == (503, "no_peer") and urls[2].encode() in refused.body
    assert served_by([await door.send("idle")]) == {"one"}
    await door.reload({}, peers=urls[:2])
    assert served_by([await door.send("notes")]) == {"one"}


@pytest.mark.slow
async def test_a_request_that_waits_for_an_apps_box_takes_no_copy_that_appears(live):
    live.timeouts = Timeouts(tick=0.1)
    door, _, cable = await cabled(live, {}, {"notes": APP})
    cable.cut()
    waiter = door.send("notes")
    await until(lambda: door.metric("slotwise_peer_queue_length"))
    await door.reload({"notes": APP})
    assert not (await asyncio.wait([waiter], timeout=0.3))[0]
    cable.mend()
    assert served_by([await waiter]) == {"box-1"}


async def test_a_foreign_page_starts_no_app_though_a_peer_runs_its_own_copy(live):
    box, _ = await live.group({"app": APP}, {"app": APP | {"pinned": True}})
    await box.knows("box-1", "app", "running")
    blind = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "no-cors"}
    assert (await box.send("app", headers=blind)).status == 403
    assert not box.replica("app").starts


async def test_a_cordon_names_the_apps_that_the_box_goes_on_serving(live):
    box, _ = await live.group({"app": APP}, {"app": APP})
    await box.get("app")
    assert (await admin(box, "/cordon"))[1]["only_here"] == ["app"]
