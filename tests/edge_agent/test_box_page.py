"""The page of one box, in Chromium."""

import os
from pathlib import Path

import pytest
from playwright.async_api import expect

from tests.harness.programs import backend, until

MARKUP = '<img src=x onerror="alert(1)">'
LONG = "Qwen3-Coder-480B-A35B-Instruct-abliterated-UD-Q4_K_XL-00001-of-00006_" + "x" * 69
KEY, OTHER = "sk-0123456789abcdef", "sk-7f3Kq9Zp2Lm8Xv4Bn6Rt1Yw5Hc0Jd3Gs7Fa9Qe2Ui8Ok4Pl6"


@pytest.mark.parametrize("width", [360, 1280], ids=["phone", "desk"])
async def test_the_page_says_why_each_request_waits_and_keeps_text_as_text(
    live, browser, tmp_path, width
):
    (keys := tmp_path / "keys").write_text(f"{MARKUP}: {KEY}\n{LONG}: {OTHER}")
    controller, gate, problems = await live.controller(), tmp_path / "gate", []
    real = {"command": backend(), "max_concurrency": 1}
    services = {
        "chat": real | {"size": "9GB"},
        LONG: real | {"size": "12GB"},
        "embed": real | {"size": "1GB"},
    }
    security = {"api_keys_file": keys}
    edge = await live.edge(
        services, controller=controller.address, capacity="16GB", security=security
    )
    page = await browser.new_page(viewport={"width": width, "height": 800})
    page.on("pageerror", problems.append)
    page.on("console", lambda said: said.type == "error" and problems.append(said.text))
    page.on(
        "dialog",
        lambda dialog: dialog.accept() if dialog.type == "confirm" else problems.append(dialog),
    )

    await page.goto(f"http://{controller.admin}/#edge")
    await page.get_by_role("link", name="its own page").click()
    await page.get_by_role("button", name="Capture bodies").click()
    await expect(page.get_by_text("Bodies are being captured")).to_be_visible()

    def send(service, id, key=KEY, path=f"?gate={gate}", **options):
        headers = {"X-Api-Key": key, "X-Request-Id": id, "User-Agent": MARKUP}
        return edge.send(service, path, headers=headers, **options)

    body = {"prompt": f"{MARKUP} {KEY}", "usage": {"prompt_tokens": 1200, "completion_tokens": 34}}
    await send("embed", "done", path="v1/completions", method="POST", json=body)
    served = send("chat", "served", OTHER)
    await until(lambda: edge.replica("chat").serving)
    for_a_turn, for_room = send("chat", "turn"), send(LONG, "room")
    done, turn, room = (page.get_by_role("listitem", name=id) for id in ("done", "turn", "room"))
    await expect(turn).to_contain_text(f"chat for {MARKUP}")
    await expect(room).to_contain_text(f"{LONG} needs room: chat is")
    await expect(page.get_by_role("listitem", name="served")).to_contain_text("in service for")
    await expect(page.locator(".device .legend")).to_contain_text("chat: 9000 MB")
    await expect(page.locator("#timeline")).to_contain_text("embed")
    await expect(page.get_by_role("row", name=MARKUP)).to_contain_text("1,200")
    await done.get_by_role("button", name="Bodies").click()
    await expect(done.locator("pre").first).to_contain_text('onerror=\\"alert(1)\\"> [key]')

    if folder := os.environ.get("SCREENSHOTS"):
        await page.screenshot(path=Path(folder, f"box-{width}.png"), full_page=True)
    assert await page.evaluate("document.documentElement.scrollWidth") <= width
    assert "sk-" not in await page.content() and await page.locator("main img").count() == 0

    await page.get_by_role("searchbox").fill("room")
    await expect(turn).to_have_count(0)
    await room.get_by_role("button", name="Cancel").click()
    assert (await for_room).status == 410
    await expect(room).to_contain_text("cancelled 410")
    await page.get_by_role("button", name="Stop and delete").click()
    await until(lambda: not edge.agent.admission.captures.bodies)
    gate.touch()
    assert (await served).status == (await for_a_turn).status == 200 and not problems
    await page.close()
