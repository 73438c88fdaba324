"""warm, unload and logs, and how failures show."""

import asyncio
import json
import sys

import pytest
from playwright.async_api import expect

from benchmarks.ports import free_port
from slotwise import Client
from slotwise_cli import status, status_tables
from tests.harness.programs import alive, backend, run, until, wait_until, write_edge

EMULATED = {"emulate": {"delivery_time": 0}}
HOSTILE = "<img src=x onerror=alert(1)>"
CRASHES = {
    "command": [sys.executable, "-S", "-c", f"print('{HOSTILE} is missing'); raise SystemExit(3)"]
}
ROUTES = [
    ("POST", "/services/a/warm"),
    ("POST", "/services/a/unload"),
    ("POST", "/unload"),
    ("GET", "/services/a/logs"),
    ("GET", "/services"),
    ("GET", "/"),
    ("GET", "/app.js"),
]


async def admin(edge, path, method="POST", **headers):
    async with edge.http.request(
        method, f"http://{edge.agent.admin}{path}", headers=headers
    ) as answer:
        text = await answer.text()
        return answer.status, json.loads(text) if "json" in answer.content_type else text


@pytest.mark.parametrize("evict", ["stop", "pause", "sleep"])
async def test_warm_places_a_service_at_once_and_unload_stops_it(live, evict):
    edge = await live.edge(dict.fromkeys(("a/b", "c"), EMULATED | {"evict": evict}))
    await edge.get("c")
    assert (await admin(edge, "/services/a%2Fb/warm"))[1]["phase"] == "running"
    assert not edge.replica("c").placed and not edge.service("a/b").arrivals
    assert (await admin(edge, "/services/c/warm"))[1]["phase"] == "running"
    assert "c" in (await admin(edge, "/unload"))[1]["unloaded"]
    assert {edge.replica(name).phase.value for name in ("a/b", "c")} == {"stopped"}
    await edge.get("c")


async def test_unload_drains_and_keeps_even_a_pin_stopped_until_its_time_or_a_warm(live, tmp_path):
    gate = tmp_path / "gate"
    edge = await live.edge({"a": {"command": backend(), "pinned": True}})
    pid, begun = (await edge.get("a"))["pid"], edge.send("a", f"?gate={gate}")
    await edge.holds("a", 1)
    unloading = asyncio.ensure_future(admin(edge, "/services/a/unload?for=1h"))
    await edge.reaches("a", "draining")
    gate.touch()
    assert (await unloading)[1] == {"unloaded": ["a"], "for_seconds": 3600, "starting_again": []}
    assert (await begun).status == 200 and not alive(pid)
    refused = await edge.send("a")
    assert (refused.status, json.loads(refused.body)["error"]["code"]) == (503, "unloaded")
    outcomes = (await admin(edge, "/services", "GET"))[1]["services"][0]["outcomes"]
    assert (outcomes["rejected"], outcomes["last_failure"]) == ("1", "")
    assert (await admin(edge, "/services/a/warm"))[0] == 200
    await admin(edge, "/unload?for=200ms")
    await edge.reaches("a", "running")
    assert edge.replica("a").starts == 3


async def test_a_mistake_or_a_failure_gets_its_cause(live):
    edge = await live.edge({"a": CRASHES, "there": {"address": "http://127.0.0.1:1"}})
    for path, code, why in (
        ("/services/a/warm", 502, "exited with code 3"),
        ("/services/b/warm", 404, "did you mean"),
        ("/services/a/unload?for=soon", 400, "'soon' is not a duration"),
        ("/services/there/unload", 409, "always there"),
    ):
        got, said = await admin(edge, path)
        assert got == code and why in said["error"]["message"]
    assert await admin(edge, "/services/a/logs", "GET") == (200, f"{HOSTILE} is missing\n")


async def test_output_is_followed_across_runs_and_bounded(live):
    script = "print(*(f'{n:0500}' for n in range(1500)), sep='\\n')"
    edge = await live.edge({"a": {"command": [sys.executable, "-S", "-c", script]}})
    async with edge.http.get(f"http://{edge.agent.admin}/services/a/logs?follow=true") as stream:
        for _ in range(2):
            await admin(edge, "/services/a/warm")
            while int(await stream.content.readline()) != 1499:
                pass
    kept = (await admin(edge, "/services/a/logs", "GET"))[1]
    assert 50_000 < len(kept) < 140_000 and kept.endswith("01499\n")


async def test_every_route_refuses_all_but_the_operator(live, tmp_path):
    files = {f"{role}_token_file": tmp_path / role for role in ("operator", "reader", "agent")}
    for file in files.values():
        file.write_text(file.name)
    guarded = await live.edge({"a": EMULATED}, security=files)
    readable = await live.edge({"a": EMULATED}, security={"reader_token_file": tmp_path / "reader"})
    exposed = await live.edge({"a": EMULATED}, admin="0.0.0.0:0")
    exposed.agent.admin = exposed.agent.admin._replace(host="127.0.0.1")
    local, right = await live.edge({"a": EMULATED}), {"Authorization": "Bearer operator"}
    foreign = [{"Origin": "http://evil.test"}, {"Origin": "null"}, {"Host": "evil.test"}]
    foreign += [{"Origin": "http://127.0.0.1:1"}, {"Sec-Fetch-Site": "cross-site"}]
    for method, path in ROUTES:
        for token in ("", "wrong", "reader", "agent"):
            assert (await admin(guarded, path, method, Authorization=f"Bearer {token}"))[0] == 401
        for edge, headers in ((edge, each) for edge in (guarded, local) for each in foreign):
            assert (await admin(edge, path, method, **right | headers))[0] == 403
        assert (await admin(readable, path, method, Authorization="Bearer reader"))[0] == 403
        assert (await admin(exposed, path, method))[0] == 403
        assert (await admin(local, path, method, Via="a proxy"))[0] == 403
    assert not any(edge.replica("a").starts for edge in (guarded, readable, exposed, local))
    for method, path in ROUTES:
        assert (
            (await admin(guarded, path, method, **right))[0]
            == (await admin(local, path, method))[0]
            == 200
        )


def test_the_commands_run_the_box(programs):
    agent = programs.agent({"a": {"command": "echo hello; exec " + " ".join(backend())}})
    where = ("--agent", agent.admin[7:])
    assert "a is ready" in run("warm", "a", *where).stdout
    assert run("logs", "a", *where).stdout == "hello\n"
    assert run("unload", "--for", "1h", *where).stdout.startswith("unloaded a\n")
    assert "is it an agent's admin port?" in run("warm", "a", "--agent", agent.address).stderr


def test_the_agents_own_lines_can_be_told_from_its_services(programs, tmp_path):
    line = "echo 'error   not ours'; exec " + " ".join(backend())
    file = write_edge(tmp_path / "edge.yaml", {"a": {"command": line, "pinned": True}})
    agent = programs.start("agent", file)
    wait_until(lambda: "not ours" in agent.log)
    own = [line for line in agent.log.splitlines() if " | [" not in line]
    assert own and "not ours" not in str(own)


async def test_a_command_may_run_its_server_at_another_address(live):
    port = free_port()
    far = {"command": backend("--host", "127.0.0.2"), "address": f"http://127.0.0.2:{port}/base"}
    edge = await live.edge({"far": far, "b": EMULATED})
    seen = await edge.get("far", "x")
    assert (seen["port"], seen["path"]) == (port, "/base/x")
    await edge.get("b")
    assert not alive(seen["pid"])


async def test_status_shows_failures_latencies_and_each_swap_once(live, capsys):
    controller = await live.controller()
    services = {"good": EMULATED, "other": EMULATED, "bad": CRASHES}
    edge = await live.edge(services, controller=controller.address)
    assert (await edge.send("bad")).status == 502
    await edge.get("good", "?seconds=0.05")
    await edge.get("other")

    def gathered():
        with Client(str(controller.address)) as client:
            (shown,), (summary,) = status.gather(client), client.list_edges()
        last = shown["decisions"][-1:]
        return (
            last
            and last[0]["service"] == "other"
            and shown["services"][1]["p50_latency_seconds"]
            and (shown, summary)
        )

    shown, summary = await until(lambda: asyncio.to_thread(gathered))
    good, _, bad = shown["services"]
    assert good["p99_latency_seconds"] >= 0.05 and good["last_failure"] is None
    assert (bad["failed"], bad["rejected"], bad["timed_out"], summary.outcomes.failed) == (
        1,
        0,
        0,
        1,
    )
    status_tables.show([shown])
    text = capsys.readouterr().out
    assert "bad: the service failed to start: it exited with code 3" in text and HOSTILE not in text
    assert text.count(" replaces good") == 1


async def test_in_a_browser_a_service_is_warmed_read_and_unloaded_and_a_crash_shows(live, browser):
    controller, page, problems = await live.controller(), await browser.new_page(), []
    page.on("dialog", lambda dialog: problems.append(dialog.message))
    page.on("pageerror", lambda error: problems.append(error))
    good = {"command": "echo '<b>hello</b>'; exec " + " ".join(backend())}
    edge = await live.edge({"good": good, HOSTILE: CRASHES}, controller=controller.address)
    await page.goto(f"http://{edge.agent.admin}/")
    ours, bad = (page.get_by_role("region", name=name) for name in ("good", HOSTILE))
    await ours.get_by_role("button", name="Warm").click()
    await expect(ours.locator("h2")).to_contain_text("running")
    await expect(ours.get_by_role("link")).to_have_attribute("href", f"{edge.url}/upstream/good/")
    await ours.get_by_role("button", name="Output").click()
    await expect(ours.locator("pre")).to_have_text("<b>hello</b>")
    await ours.get_by_role("button", name="Unload").click()
    await expect(ours.locator("h2")).to_contain_text("stopped")
    await edge.ask("/v1/x", "POST", json={"model": HOSTILE})
    await expect(bad).to_have_class("service alarm")
    await expect(bad).to_contain_text("1 failed")

    await page.goto(f"http://{controller.admin}/")
    await expect(page.get_by_role("row").last).to_contain_text("failing")
    await page.get_by_role("link", name="edge").click()
    await expect(page.locator("section.alarm")).to_contain_text("exited with code 3")
    await expect(page.locator("main img")).to_have_count(0)
    await page.goto(f"{edge.url}/health")  # another origin
    url = f"http://{edge.agent.admin}/services/good/warm"
    await page.evaluate("url => fetch(url, {method: 'POST', mode: 'no-cors'}).catch(() => 0)", url)
    assert edge.replica("good").starts == 1 and not problems
