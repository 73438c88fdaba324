"""What the agent learns that a stop of llama-server, or of Piper, costs."""

import csv
import json

import pytest
from huggingface_hub import hf_hub_download
from wyoming.audio import AudioStop
from wyoming.client import AsyncTcpClient
from wyoming.info import Describe
from wyoming.tts import Synthesize

from benchmarks.ports import free_port
from tests.harness.programs import fetch, need, run, wait_until
from tests.real.test_protocols import VOICE


def unload(agent, name):
    assert run("unload", name, "--agent", agent.admin).returncode == 0


@pytest.mark.parametrize("stream", [False, True])
def test_a_conversation_with_llama_server_is_priced_by_its_own_timings(
    programs, models, tmp_path, stream
):
    flags = "--host 127.0.0.1 --port ${PORT} --ctx-size 4096 --parallel 1 --threads 1"
    command = [need("llama-server"), "--model", models / "chat.gguf", *flags.split()]
    agent = programs.agent({"chat": {"command": command, "ready": "/health"}}, access_log="log.csv")

    def timings(prompt):
        body = {"model": "chat", "prompt": prompt, "max_tokens": 1, "stream": stream}
        answer = fetch(f"{agent.url}/v1/completions", json.dumps(body).encode())
        (last,) = [line for line in answer.splitlines() if '"timings"' in line]
        return json.loads(last.removeprefix("data: "))["timings"]

    first, warm = timings("x" * 600), timings("x" * 700)
    assert warm["cache_n"] >= first["prompt_n"] - 1 > 100
    unload(agent, "chat")
    cold = timings("x" * 800)
    assert cold["cache_n"] == 0

    paces = [each["prompt_ms"] / each["prompt_n"] / 1000 for each in (first, warm, cold)]
    pace = agent.metric("slotwise_cold_seconds") / cold["prompt_n"]
    assert min(paces) / 4 < pace < 2 * max(paces)
    assert agent.metric("slotwise_stop_seconds") > 0
    log = tmp_path / "log.csv"
    wait_until(lambda: log.read_text().count("\n") == 4)
    rows = list(csv.DictReader(log.read_text().splitlines()))
    assert rows[0]["cold"] == "" and float(rows[1]["cold"]) > 0
    assert 0.7 < float(rows[2]["cold"]) / (cold["prompt_ms"] / 1000) < 1


@pytest.mark.timeout(300)
async def test_piper_is_priced_for_the_voice_that_it_loads_at_its_first_request(programs, tmp_path):
    for end in ("", ".json"):
        voice = hf_hub_download("rhasspy/piper-voices", VOICE + end)
        (tmp_path / f"speech.onnx{end}").symlink_to(voice)
    flags = ["--uri", "tcp://127.0.0.1:${PORT}", "--data-dir", tmp_path, "--voice", "speech"]
    service = {"command": [need("wyoming-piper"), *flags], "protocol": "wyoming"}
    agent = programs.agent({"speech": service | {"listen": f"127.0.0.1:{(port := free_port())}"}})

    async def speak():
        async with AsyncTcpClient("127.0.0.1", port) as client:
            await client.write_event(Describe().event())  # the first of these starts it
            await client.read_event()
            await client.write_event(Synthesize("Yes.").event())
            while not AudioStop.is_type((await client.read_event()).type):
                pass

    for _ in range(5):  # on a busy machine, it takes more starts to be sure
        for _ in range(8):
            await speak()
        if agent.metric("slotwise_cold_seconds"):
            break
        unload(agent, "speech")
    cold = agent.metric("slotwise_cold_seconds")
    assert 0 < cold < agent.metric("slotwise_request_duration_seconds_sum")
