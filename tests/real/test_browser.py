"""Chromium in front of the agent."""

import asyncio
import json
import os
import subprocess

import pytest
from aiohttp import web
from playwright.async_api import expect

from benchmarks.ports import free_port
from tests.harness.nginx import nginx
from tests.harness.programs import accepts, need, until
from tests.real.servers import llama, streamlit

STREAM_A_CHAT = """async ([url, headers]) => {
  const messages = [{role: "user", content: "Hello"}];
  const body = JSON.stringify({model: "chat", messages, max_tokens: 8, stream: true});
  try {
    const answer = await fetch(url + "/v1/chat/completions", {method: "POST", headers, body});
    return [answer.status, await answer.text(), answer.headers.get("Server-Timing")];
  } catch (error) {
    return [0, error.message, null];
  }
}"""


@pytest.fixture
async def site():
    """The port of an empty page."""

    async def page(_):
        return web.Response(text="<title>Chat</title>", content_type="text/html")

    runner, port = web.ServerRunner(web.Server(page)), free_port()
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    yield port
    await runner.cleanup()


@pytest.mark.parametrize("key", ["", "sk-1"])
async def test_only_a_page_of_a_loopback_origin_may_chat(programs, models, browser, site, key):
    env = os.environ | ({"SLOTWISE_API_KEYS": key} if key else {})
    agent = programs.agent({"chat": llama(models, "chat")}, options={"env": env})
    page = await browser.new_page()
    headers = {"Content-Type": "application/json", "Authorization": f"Bearer {key}"}

    await page.goto(f"http://foreign.test:{site}/")
    for sent in (headers, {}):  # with no headers, the browser does not ask first
        assert (await page.evaluate(STREAM_A_CHAT, [agent.url, sent]))[0] == 0
    assert agent.metric("slotwise_starts_total") == 0

    await page.goto(f"http://localhost:{site}/")
    status, text, timing = await page.evaluate(STREAM_A_CHAT, [agent.url, headers])
    assert (status, text.split()[-1], timing[:10]) == (200, "[DONE]", "queue;dur=")
    if key:
        status, text, _ = await page.evaluate(STREAM_A_CHAT, [agent.url, {}])
        assert (status, json.loads(text)["error"]["code"]) == (401, "invalid_api_key")


TRY_EACH = """async (asked) => Promise.all(asked.map(async ([url, options]) => {
  try {
    const answer = await fetch(url, {...options, signal: AbortSignal.timeout(20000)});
    return answer.ok ? await answer.text() : "";
  } catch (error) {
    return "";
  }
}))"""


async def test_a_foreign_page_reads_and_starts_nothing(programs, models, browser, site):
    own, cache, dashboard = (free_port() for _ in range(3))
    redis = {"command": [need("redis-server"), "--port", "${PORT}"], "protocol": "tcp"}
    services = {
        "chat": llama(models, "chat") | {"listen": f"127.0.0.1:{own}"},
        "cache": redis | {"listen": f"127.0.0.1:{cache}"},
    }
    agent = programs.agent(services, embedded={"admin": f"127.0.0.1:{dashboard}"})
    port, admin = (int(url.rpartition(":")[2]) for url in (agent.url, agent.admin))
    chat = {"method": "POST", "body": json.dumps({"model": "chat", "prompt": "a", "max_tokens": 1})}
    asked = {
        port: [
            *((path, {}) for path in ("/v1/models", "/props?model=chat", "/upstream/chat/props")),
            *((path, chat) for path in ("/v1/completions", "/upstream/chat/v1/completions")),
            ("/models/load", chat),
            ("/api/models/unload", chat),
        ],
        admin: [("/metrics", {}), ("/services", {}), ("/services/chat/warm", chat)],
        dashboard: [("/metrics", {}), ("/", {}), ("/api/ListEdges", {})],
        cache: [("/", {}), ("/", chat)],
    }
    page = await browser.new_page()

    await page.goto(f"http://foreign.test:{site}/")  # a site that calls loopback by its address
    for mode in ("cors", "no-cors"):
        calls = [
            (f"http://127.0.0.1:{to}{path}", options | {"mode": mode})
            for to, each in asked.items()
            for path, options in each
        ]
        assert not any(await page.evaluate(TRY_EACH, calls))

    for to, calls in (asked | {own: [("/props", {}), ("/v1/completions", chat)]}).items():
        rebound = f"http://foreign.test:{to}/attack"  # a site whose name now leads to loopback
        await page.route(rebound, lambda route: route.fulfill(content_type="text/html", body="."))
        await page.goto(rebound)
        assert not any(await page.evaluate(TRY_EACH, calls)), to
    await asyncio.sleep(2)  # a connection that Chromium made ahead would count after a second
    assert agent.metric("slotwise_starts_total") == 0

    # The same calls work for the edge's own page.
    await page.goto(f"http://localhost:{port}/health")
    assert all([(await page.evaluate(TRY_EACH, [call]))[0] for call in asked[port]])


async def count(page, clicks):
    await page.get_by_role("button", name="Count").click()
    await expect(page.get_by_text(f"{clicks} clicks")).to_be_visible()


@pytest.mark.timeout(400)
@pytest.mark.parametrize("by", ["path", "host"])
async def test_a_tab_that_is_left_open_gives_way_to_the_app_opened_last(programs, browser, by):
    services = {
        name: streamlit(f"The {name} app", waiting_page=True, hosts=f"{name}.test")
        for name in ("first", "second")
    }
    agent = programs.agent(services)
    port, clock = agent.address.partition(":")[2], asyncio.get_running_loop().time
    form = f"{agent.url}/upstream/{{}}" if by == "path" else f"http://{{}}.test:{port}/"
    first, second = await browser.new_page(), await browser.new_page()
    await first.goto(form.format("first"))
    await count(first, 1)

    began = clock()
    await second.goto(form.format("second"))
    await expect(second.get_by_text("Next in line")).to_be_visible()
    await expect(second.get_by_text("The second app")).to_be_visible(timeout=60_000)  # max_wait
    await count(second, 1)
    print(f"usable after {clock() - began:.0f} s")

    polls = []
    first.on("response", lambda answer: polls.append(answer.status))
    await until(lambda: polls and clock() > began + 120, 200)
    await count(second, 2)  # the same session
    assert agent.metric("slotwise_starts_total") == 2

    await first.reload()
    await expect(first.get_by_text("The first app")).to_be_visible(timeout=60_000)


@pytest.mark.parametrize("host", ["127.0.0.1", "box.test"])
async def test_the_operators_page_works_behind_a_default_nginx(programs, browser, tmp_path, host):
    agent, port = programs.agent({"chat": {"emulate": {}}}), free_port()
    site = f"server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass {agent.admin}; }} }}"
    with subprocess.Popen(nginx(tmp_path, "front", site)) as proxy:
        try:
            await until(lambda: accepts(port))
            page = await browser.new_page()
            await page.goto(f"http://{host}:{port}/")
            await page.get_by_role("button", name="Warm").click()
            await expect(page.get_by_text("running")).to_be_visible()
        finally:
            proxy.terminate()


@pytest.mark.parametrize("host", ["127.0.0.1", "box.test"])
async def test_a_foreign_pages_blind_requests_start_nothing(programs, browser, site, host):
    agent = programs.agent({"chat": {"emulate": {}}}, url="http://box.test")
    page = await browser.new_page()
    await page.goto(f"http://foreign.test:{site}/")
    for path in ("/v1/x?model=chat", "/upstream/chat/"):
        url = agent.url.replace("127.0.0.1", host) + path
        await page.evaluate("url => fetch(url, {mode: 'no-cors'}).catch(() => 0)", url)
    assert agent.metric("slotwise_starts_total") == 0
    await page.goto(url)
    assert agent.metric("slotwise_starts_total") == 1
