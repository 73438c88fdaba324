"""Real models with no sizes: from a folder to an answer, and in a container that is too small."""

import json
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path
from urllib.error import HTTPError

import pytest

from benchmarks import voice
from benchmarks.ports import free_port
from edge_agent.memory.lack import kills
from tests.harness.programs import BACKEND, ROOT, fetch, need, wait_until
from tests.real.servers import PORTS


@pytest.mark.timeout(600)
def test_a_folder_of_models_leads_to_a_streamed_answer_by_the_quick_start(
    programs, models, tmp_path
):
    page = (ROOT / "docs/quick-start.md").read_text()
    first, ask, *_ = re.findall(r"```sh\n(.*?)\n```", page, re.DOTALL)
    *steps, serve = first.split("\n")
    unwanted = shutil.ignore_patterns(".*", "examples")  # which may hold downloaded models
    shutil.copytree(ROOT, tmp_path, ignore=unwanted, dirs_exist_ok=True)
    shutil.copytree(models, tmp_path / "models")
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/llama-server").symlink_to(Path(need("llama-server")).resolve())
    env = os.environ | {"PATH": f"{tmp_path}/bin:{os.environ['PATH']}"}
    env["PIP_CONSTRAINT"] = str(ROOT / "constraints.txt")

    def shell(script):
        done = subprocess.run(
            ["sh", "-ec", script], cwd=tmp_path, env=env, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    shell("\n".join(steps))
    arguments = (*shlex.split(serve.replace("~/models", "models"))[1:], *PORTS, "--log-format=json")
    agent = programs.start(*arguments, env=env, program=[tmp_path / ".venv/bin/slotwise"])
    url = agent.ready("agent").url
    output = shell(
        ask.replace("http://127.0.0.1:8080", url).replace('"Hello"}]', '"Hello"}], "max_tokens": 8')
    )
    assert '"rerank"' in output and output.rstrip().endswith("data: [DONE]")

    def post(path, **body):
        return json.loads(fetch(f"{url}/v1/{path}", json.dumps(body).encode()))

    assert len(post("embeddings", model="embed", input="Hello")["data"][0]["embedding"]) == 64
    assert len(post("rerank", model="rerank", query="a", documents=["b", "c"])["results"]) == 2
    assert agent.metric("slotwise_memory_peak_bytes", service="chat") > 10**7
    assert not agent.events("stop")


@pytest.mark.timeout(600)
async def test_the_voice_example_learns_to_live_in_its_container(python_image):
    need("llama-server")
    voice.fetch_models()
    requests = voice.mixed(1, 20) + voice.LARGEST * 2 + voice.mixed(2, 20) + voice.LARGEST
    outcome = await voice.serve(requests)
    assert outcome.has_met_the_largest and outcome.late_losses == 0
    assert sum(outcome.learned.values()) > voice.LIMIT
    for name, learned in outcome.learned.items():
        assert learned == pytest.approx(outcome.peaks[name], rel=0.15)


def test_a_start_that_the_kernel_kills_gets_more_room_and_keeps_its_request(python_image):
    def service(megabytes):
        return {"command": ["python3", BACKEND, "${PORT}", "--megabytes", str(megabytes)]}

    listen, admin = (f"127.0.0.1:{free_port()}" for _ in range(2))
    services = {"small": service(150), "large": service(400), "huge": service(900)}
    edge = {"meter": "ram", "listen": listen, "admin": admin, "controllers": ["127.0.0.1:1"]}
    before = kills()
    with voice.limited_agent(edge | {"services": services}, 620) as agent:
        wait_until(lambda: fetch(f"http://{admin}/readyz"), ignoring=[OSError])
        for name in ("small", "large", "small"):
            assert fetch(f"http://{listen}/upstream/{name}/")
        with pytest.raises(HTTPError) as caught:
            fetch(f"http://{listen}/upstream/huge/")
        with caught.value as answer:
            error = json.load(answer)["error"]
            assert error["code"] == "too_large", error
        assert fetch(f"http://{listen}/upstream/large/")
        assert kills() > before and agent.is_running()
