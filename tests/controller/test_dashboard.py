"""The dashboard in a real browser, against a live system."""

import asyncio

import pytest
from playwright.async_api import expect

from controller.edge import Edge
from slotwise.v1 import agent_pb2
from slotwise.wire.channels import Identity
from slotwise.wire.hello import decode_hello
from tests.harness.live import Live, hello
from tests.harness.programs import backend, run

HOSTILE = "<img src=x onerror=alert(1)>"


@pytest.fixture
async def page(browser):
    problems = []
    page = await browser.new_page(http_credentials={"username": "", "password": "reader"})
    page.on("dialog", lambda dialog: problems.append(dialog.message))
    page.on("pageerror", lambda error: problems.append(error))
    page.on("request", lambda r: r.url.startswith("http://127.0.0.1:") or problems.append(r.url))
    yield page
    assert not problems


async def test_an_edge_is_shown_live_as_text_and_marked_when_stale(page, tmp_path):
    async with Live(tmp_path) as outer:
        controller = await outer.controller(reader_tokens=("reader",), agent_tokens=("agent",))
        await page.goto(f"http://{controller.admin}/")
        await expect(page.get_by_text("No agent has connected yet.")).to_be_visible()
        async with Live(tmp_path) as inner:
            services = {name: {"emulate": {"delivery_time": 0.01}} for name in (HOSTILE, "b")}
            edge = await inner.edge(
                services, name=HOSTILE, controller=controller.address, identity=Identity("agent")
            )
            await page.get_by_role("link", name=HOSTILE).click()
            await expect(page.locator("h1")).to_have_text(HOSTILE)
            for name in (HOSTILE, "b"):
                await edge.ask("/v1/x", "POST", json={"model": name})
                await expect(
                    page.get_by_role("row").filter(has_text="running").locator("td").first
                ).to_have_text(name)
            await expect(page.locator(".decisions li").first).to_contain_text(f"replaces {HOSTILE}")
            await expect(
                page.get_by_role("img", name="Index curves").locator("polyline")
            ).to_have_count(4)
            await expect(page.locator("#timeline path[d^=M]").first).to_be_attached()
            await expect(page.locator("main img")).to_have_count(0)
            await expect(page.get_by_role("alert")).to_be_hidden()
            await page.set_viewport_size({"width": 375, "height": 700})
            await expect(page.locator("#timeline")).to_have_attribute("width", "317")
            assert await page.evaluate("document.documentElement.scrollWidth") == 375
        await expect(page.get_by_role("alert")).to_contain_text(
            "agent is not connected. What is shown is stale"
        )
    await expect(page.get_by_role("alert")).to_contain_text(
        "The controller does not answer. What is shown is stale"
    )


@pytest.mark.slow
async def test_over_a_thousand_edges_are_paged_and_filtered(page, live):
    controller = await live.controller()
    for number in range(1100):
        message = hello(f"edge-{number:04}")
        controller.fleet.edges[message.edge] = Edge(
            message, decode_hello(message), controller.fleet.settings
        )
    await page.goto(f"http://{controller.admin}/")
    await expect(page.get_by_text("1\u201350 of 1,100")).to_be_visible()
    await page.get_by_role("button", name="Next").click()
    await expect(page.locator("tbody a").first).to_have_text("edge-0050")
    await page.get_by_role("searchbox").fill("109")
    await expect(page.locator("tbody tr")).to_have_count(11)


async def test_both_pages_show_which_peer_holds_what(page, live):
    controller = await live.controller()
    entry, _ = await live.group(
        {"near": {"emulate": {}}}, {HOSTILE: {"emulate": {}}}, controller=controller.address
    )
    await entry.get("near")
    await entry.ask("/v1/x", "POST", json={"model": HOSTILE})
    for place in ("", "#box-0"):
        await page.goto(f"http://{controller.admin}/{place}")
        await expect(page.locator("h1")).to_have_text(place[1:] or "Fleet")
        await expect(page.locator(".holdings :is(th, td)")).to_have_text(
            ["Service", "box-0", "box-1", HOSTILE, "", "running", "near", "running", ""]
        )
    cells = page.get_by_role("row").filter(has_text="connected").locator("td")
    await expect(cells.nth(3)).to_have_text("1")
    await expect(page.locator("main img")).to_have_count(0)


async def test_both_pages_and_status_show_tokens_a_second(page, live):
    controller = await live.controller()
    edge = await live.edge({"a": {"command": backend()}}, controller=controller.address)
    timings = {"predicted_n": 21, "predicted_ms": 500}
    await edge.ask("/v1/completions", "POST", json={"model": "a", "timings": timings})
    await page.goto(f"http://{controller.admin}/")
    await page.get_by_role("link", name="edge", exact=True).click()
    await expect(page.get_by_role("columnheader", name="Tokens/s")).to_be_visible()
    await expect(
        page.get_by_role("row").filter(has_text="running").locator("td").last
    ).to_have_text("42")
    await page.goto(f"http://{edge.agent.admin}/")
    await expect(page.get_by_text("42 tokens/s")).to_be_visible()
    shown = (await asyncio.to_thread(run, "status", "--agent", edge.agent.admin)).stdout
    assert "tokens/s" in shown and " 42" in shown


async def test_both_pages_show_what_a_stop_costs(page, live):
    controller = await live.controller()
    edge = await live.edge({"a": {"emulate": {}}}, controller=controller.address)
    edge.service("a").stop_cost.counted(12.0)
    await edge.get("a", "?seconds=0")
    await page.goto(f"http://{controller.admin}/")
    await page.get_by_role("link", name="edge", exact=True).click()
    await expect(page.get_by_role("columnheader", name="Cold")).to_be_visible()
    await expect(page.get_by_role("cell", name="12 s")).to_be_visible()
    await page.goto(f"http://{edge.agent.admin}/")
    await expect(page.get_by_text("12 s slower when cold")).to_be_visible()


@pytest.mark.slow
async def test_the_fleet_is_ranked_by_waiting_and_a_refused_reload_is_shown(page, live):
    controller = await live.controller()
    overviews = {"a": {"waited_seconds": 5, "refused_reload": HOSTILE}, "b": {"waited_seconds": 90}}
    streams = [await live.stream(controller, name) for name in overviews]
    for stream, overview in zip(streams, overviews.values(), strict=True):
        await stream.write(agent_pb2.ConnectRequest(report={"overview": overview}))
    await page.goto(f"http://{controller.admin}/")
    await expect(page.locator("tbody a")).to_have_text(["b", "a"])
    await expect(page.locator(".alarm li")).to_have_text([f"a: reload refused: {HOSTILE}"])
    await page.get_by_role("link", name="a", exact=True).click()
    await expect(page.get_by_role("alert")).to_have_text(f"Its last reload was refused: {HOSTILE}")
