"""Where prompts are kept. tests/real/test_prompts.py saves and restores them with llama-server."""

import os
from pathlib import Path

import pytest

from edge_agent.prompts.store import SHARED_MEMORY
from slotwise import InputError
from tests.harness.metered import Card
from tests.harness.programs import backend, until

KEEPS = {"command": backend("--slot-save-path", "${PROMPTS}"), "keep_prompts": True}


@pytest.mark.parametrize("on_card", [False, True])
async def test_the_store_is_in_ram_for_a_card_and_a_server_with_no_slots_is_unharmed(
    live, tmp_path, on_card
):
    meter = Card(tmp_path / "card").meter if on_card else "ram"
    edge = await live.edge({"a": KEEPS}, capacity="1GB", meter=meter)
    folder = Path((await edge.get("a", "?env=1"))["env"]["PROMPTS"])
    expected = SHARED_MEMORY if on_card else os.environ["STATE_DIRECTORY"]
    assert folder.is_dir() and folder.is_relative_to(expected)
    assert (await edge.send("a", "slots/0?action=erase")).status == 403
    assert (await edge.send("a", "slots")).status == 200


async def test_a_store_that_cannot_be_made_fails_no_request(live, caplog):
    edge = await live.edge({"a": KEEPS}, prompt_store={"folder": "/proc/none"})
    assert Path((await edge.get("a", "?env=1"))["env"]["PROMPTS"]).is_dir()
    await until(lambda: "the `prompt_store` cannot be used" in caplog.text)


async def test_the_variable_needs_the_key(live):
    with pytest.raises(InputError, match="needs `keep_prompts: true`"):
        await live.edge({"a": {"command": KEEPS["command"]}})
