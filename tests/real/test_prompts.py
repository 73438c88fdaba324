"""`keep_prompts` with two builds of llama.cpp: conda-forge's, and the one inside xllamacpp."""

import json
import os
import random
import shlex
import shutil
import signal
import stat
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import psutil
import pytest

from tests.harness.programs import alive, fetch, need, run, wait_until
from tests.real.llama.make_models import write, write_adapter, write_projector
from tests.real.llama.trained import trained
from tests.real.servers import LLAMA

WORDS = ("the", "cat", "sat", "on", "a", "red", "mat", "and", "dog", "ran", "to", "old", "house")
BOTH_BUILDS = pytest.mark.parametrize("server", ["conda-forge", "xllamacpp"], indirect=True)


@pytest.fixture
def server(request, tmp_path, monkeypatch):
    monkeypatch.setenv("LLAMA_ARG_THREADS", "1")
    if getattr(request, "param", "") != "xllamacpp":
        return str(Path(need("llama-server")).resolve())
    monkeypatch.setattr(Box, "layers", 18)  # this build is several times as fast
    serve = shlex.join([sys.executable, str(LLAMA / "serve.py")])
    (path := tmp_path / "llama-server").write_text(f'#!/bin/sh\nexec {serve} "$@"')
    path.chmod(0o755)
    return str(path)


class Box:
    """One slot, a model whose prompts are kept, and a service that takes the slot from it.

    The model has random weights, and enough of them that a prompt is worth saving.
    """

    layers = 4

    def __init__(self, programs, server, flags="", store=None, window=0, **keys):
        self.model, self.store = programs.folder / "m.gguf", programs.folder / "the store"
        write(self.model, 256, max(self.layers, 6 if window else 0), False, 0, window=window)
        command = (
            f'{server} --port ${{PORT}} -m {self.model} --slot-save-path "${{PROMPTS}}" -c 8192'
        )
        own = {
            "command": f"{command} --parallel 1 {flags}",
            "ready": "/health",
            "keep_prompts": True,
        }
        services = {"m": own | keys, "other": {"emulate": {"delivery_time": 0}}}
        self.agent = programs.agent(services, prompt_store={"folder": self.store} | (store or {}))
        self.headers = {}

    def ask(self, prompt, **more):
        """Its answer, its first token's log-probability, and the share of the prompt reused."""
        body = {"prompt": prompt, "n_predict": 8, "temperature": 0, "n_probs": 1, **more}
        url = f"{self.agent.url}/upstream/m/completion"
        answer = json.loads(fetch(Request(url, headers=self.headers), json.dumps(body).encode()))
        times, likelihood = answer["timings"], answer["completion_probabilities"][0]["logprob"]
        return (
            answer["content"],
            likelihood,
            times["cache_n"] / (times["cache_n"] + times["prompt_n"]),
        )

    def reuses(self, prompt):
        """Whether most of the prompt was reused. Either way, the answer must be the right one."""
        content, likelihood, share = self.ask(prompt)
        right, its_likelihood, _ = self.ask(prompt, cache_prompt=False)
        assert (content, likelihood) == (right, pytest.approx(its_likelihood, abs=0.02))
        return share > 0.9

    def swap(self):
        self.agent.get("other")

    @property
    def files(self):
        return list(self.store.rglob("*.slot"))

    @property
    def server(self):
        family = psutil.Process(self.agent.pid).children(recursive=True)
        return next(each for each in family if str(self.model) in each.cmdline())

    def status(self):
        return run("status", "--agent", self.agent.admin).stdout


def script(folder, lines):
    (path := folder / "run").write_text(f"#!/bin/sh\n{lines}")
    path.chmod(0o755)
    return path


def text(seed, letters=1500):
    return "".join(random.Random(seed).choices("abcdefghijklmnopqrstuvwxyz", k=letters))


@BOTH_BUILDS
@pytest.mark.timeout(600)
def test_two_conversations_go_on_after_a_swap_as_if_there_had_been_none(programs, server, tmp_path):
    """They share 40% of their prompts, as agents do."""
    (folder := tmp_path / "models").mkdir()
    (folder / "chat.gguf").symlink_to(trained("smollm2-135m"))
    write(folder / "other.gguf", 64, 1, False, 0, 512)

    def words(seed, count):
        return " ".join(random.Random(seed).choices(WORDS, k=count))

    def converse(name, swaps):
        agent = programs.agent({}, name=name, models={"folders": "models", "server": server})

        def ask(model, messages):
            body = {"model": model, "messages": messages, "temperature": 0, "max_tokens": 12}
            reply = json.loads(fetch(f"{agent.url}/v1/chat/completions", json.dumps(body).encode()))
            messages.append(
                {"role": "assistant", "content": reply["choices"][0]["message"]["content"]}
            )
            return reply["timings"]["cache_n"] / reply["usage"]["prompt_tokens"]

        system = {"role": "system", "content": words(0, 220)}
        talks = [[system, {"role": "user", "content": words(n, 330)}] for n in (1, 2)]
        for talk in talks:
            ask("chat", talk)
        shares = []
        for question in ("Which animals?", "Say more."):
            if swaps:
                ask("other", [{"role": "user", "content": "a"}])
            for talk in talks:
                talk.append({"role": "user", "content": question})
                shares.append(ask("chat", talk))
        return agent, talks, shares

    steady = converse("steady", swaps=False)
    agent, talks, shares = converse("swapped", swaps=True)
    print(f"reused after a swap: {[round(each, 3) for each in shares]}")
    assert talks == steady[1] and min(shares) >= 0.95
    assert agent.metric("slotwise_starts_total", service="chat") == 3
    assert agent.metric("slotwise_restored_tokens_total", service="chat") > 4 * 550
    lost, kept = (
        each.metric("slotwise_cold_seconds", service="chat") for each in (steady[0], agent)
    )
    assert kept < lost / 5 and "restored tokens" in run("status", "--agent", agent.admin).stdout


@BOTH_BUILDS
@pytest.mark.parametrize("fault", ["none", "other weights", "cut", "damaged", "deleted"])
def test_a_cache_is_restored_only_if_it_is_whole_and_of_these_weights(programs, server, fault):
    box = Box(programs, server)
    box.ask(text(0))
    box.swap()
    (file,) = box.files
    if fault == "other weights":
        write(box.model, 256, 4, False, 1)
    elif fault == "cut":
        os.truncate(file, file.stat().st_size // 2)
    elif fault == "damaged":
        with file.open("r+b") as opened:
            opened.seek(file.stat().st_size // 2)
            opened.write(b"\xff" * 100_000)
    elif fault == "deleted":
        shutil.rmtree(box.store / file.relative_to(box.store).parts[0])
    assert box.reuses(text(0) + "more") == (fault == "none")
    assert ("were not kept" in box.status()) == (fault != "none")
    assert box.agent.metric("slotwise_starts_total", service="m") == 2


@pytest.mark.parametrize(
    "change", ["--rope-freq-base 500", "-ctk q8_0", "-fa off", "-c 4096", "the other build"]
)
def test_flags_that_only_a_script_knows_of_are_noticed(programs, server, tmp_path, change):
    box = Box(programs, script(tmp_path, f'exec {server} "$@"'))
    box.ask(text(0))
    box.swap()
    other = f'{sys.executable} {LLAMA / "serve.py"} "$@"'
    script(tmp_path, f"exec {other}" if change[0] != "-" else f'exec {server} "$@" {change}')
    assert box.files and not box.reuses(text(0) + "more")
    assert box.agent.metric("slotwise_starts_total", service="m") == 2


@BOTH_BUILDS
def test_a_restore_that_fails_starts_the_server_again_and_fails_no_request(
    programs, server, tmp_path
):
    """The server alone sees the file cut short, which may abort it or leave a slot half filled."""
    (cut := tmp_path / "cut").mkdir()
    lines = f"""
for file in "$PROMPTS"/*.slot; do
  [ -e "$file" ] && head -c 3000000 "$file" > {cut}/file && mount --bind {cut}/file "$file"
done
exec {server} "$@"
"""
    box = Box(programs, f"unshare --map-root-user --mount {script(tmp_path, lines)}")
    box.ask(text(0))
    box.swap()
    assert box.files and not box.reuses(text(0) + "more")
    assert "could not be restored" in box.agent.log
    assert box.agent.metric("slotwise_starts_total", service="m") == 3
    assert box.agent.metric("slotwise_failures_total") == 0


@BOTH_BUILDS
def test_a_full_disk_costs_only_the_cache(programs, server, tmp_path):
    box = Box(programs, script(tmp_path, f'trap "" XFSZ; ulimit -f 2000; exec {server} "$@"'))
    box.ask(text(0))
    box.swap()
    assert not box.files and "were not kept: a save failed" in box.status()
    assert not box.reuses(text(0) + "more")


@pytest.mark.parametrize("victim", ["server", "agent"])
def test_a_kill_in_mid_save_leaves_nothing_and_loses_no_slot(programs, server, victim):
    box = Box(programs, server)
    box.ask(text(0, 3000))
    process, (folder,) = box.server, box.store.glob("*/*")
    with ThreadPoolExecutor(1) as pool:
        swapping = pool.submit(box.swap)
        while not (os.listdir(folder) or swapping.done()):
            pass
        process.suspend()
        if victim == "agent":
            box.agent.kill()
            wait_until(lambda: not any(box.store.iterdir()) and not alive(process.pid))
            box = Box(programs, server)
        else:
            process.kill()
            swapping.result()
    box.reuses(text(0, 3000) + "more")
    box.swap()
    assert box.reuses(text(0, 3000) + "more and more")


def test_a_crash_saves_nothing(programs, server):
    box = Box(programs, server)
    box.ask(text(0))
    box.swap()
    box.ask(text(0) + text(1, 100))
    box.server.kill()
    wait_until(lambda: not box.files)
    assert not box.reuses(text(0) + text(1, 200))


@BOTH_BUILDS
@pytest.mark.parametrize("kind", ["key", "projector", "window", "three conversations", "batch"])
def test_other_kinds_of_server_answer_rightly_after_a_swap(programs, server, tmp_path, kind):
    write_projector(projector := tmp_path / "mmproj.gguf", 256)
    flags = {"key": "--api-key hush", "projector": f"--mmproj {projector}", "window": ""}
    box = Box(
        programs,
        server,
        flags.get(kind, "--parallel 3 --cache-ram 0"),
        window=64 * (kind == "window"),
    )
    box.headers = {"Authorization": "Bearer hush"}
    prompts = [text(seed) for seed in range(3 if kind == "three conversations" else 1)]
    for prompt in (*prompts, *(text(seed, 200) for seed in range(10, 14) if kind == "batch")):
        box.ask(prompt)
    box.swap()
    reused = [box.ask(prompt + "more")[2] > 0.9 for prompt in prompts[1:]]
    reused.append(box.reuses(prompts[0] + "more"))
    print(f"{kind}: {reused}")
    if kind in ("key", "three conversations"):
        assert all(reused)
    elif kind == "projector":
        assert all(reused) or "cannot save them with these flags" in box.status()
    assert box.agent.metric("slotwise_failures_total") == 0


def test_a_server_whose_adapters_a_request_can_change_keeps_nothing(programs, server, tmp_path):
    write_adapter(adapter := tmp_path / "lora.gguf", 256)
    box = Box(programs, server, f"--lora {adapter}")
    box.ask(text(0), lora=[{"id": 0, "scale": 0}])
    box.swap()
    assert not box.files and "can change its adapters" in box.status()
    assert not box.reuses(text(0) + "more")


def test_prompts_are_private_and_go_with_their_service_and_their_agent(programs, server):
    box = Box(programs, server)
    box.ask(text(0))
    for path in (
        "upstream/m/slots/0?action=save",
        "%73lots/0?action=restore&model=m",
        "upstream/m/%u0073lots/0?action=erase",
    ):
        with pytest.raises(HTTPError, match="403"):
            fetch(f"{box.agent.url}/{path}", b'{"filename": "x.slot"}')
    box.swap()
    (file,) = box.files
    assert [stat.S_IMODE(each.stat().st_mode) for each in (file, *file.parents[:2])] == [
        0o600,
        0o700,
        0o700,
    ]
    assert box.agent.metric("slotwise_saved_prompts_bytes") == file.stat().st_size

    whole = box.agent.file.read_text()
    without = json.loads(whole)
    del without["services"]["m"]
    for count, edge in enumerate((json.dumps(without), whole), 1):
        box.agent.file.write_text(edge)
        box.agent.signal(signal.SIGHUP)
        box.agent.event("reloaded", count)
        assert not box.files
    box.ask(text(0))
    box.swap()
    assert box.files and box.agent.stop() == 0 and not any(box.store.iterdir())


@pytest.mark.parametrize(
    ("store", "said"),
    [
        ({"size": "1MB"}, "larger than the `prompt_store`"),
        ({"writes_a_day": "10MB"}, "has had its `writes_a_day`"),
        ({"max_age": "12s"}, ""),
    ],
)
def test_the_store_keeps_to_its_limits(programs, server, store, said):
    box = Box(programs, server, store=store)
    for more in ("", "more"):  # each takes 7 MB
        box.ask(text(0) + more)
        box.swap()
    assert bool(box.files) == ("max_age" in store) and said in box.status()
    wait_until(lambda: not box.files)


def test_saving_stops_for_prompts_that_are_never_reused_and_is_tried_again(programs, server):
    box, saves = Box(programs, server), []
    for seed in range(8):
        box.ask(text(seed))
        before = box.files
        box.swap()
        saves.append(box.files not in ([], before))
        assert saves[-1] or "too little of them was reused" in box.status()
    assert saves == [True, True, False, False, False, False, True, False]


@BOTH_BUILDS
def test_a_new_conversation_takes_the_empty_slot_and_not_the_restored_one(programs, server):
    box = Box(programs, server, "--parallel 2 --cache-ram 0")
    for seed in (0, 1):
        box.ask(text(seed))
        box.swap()
    assert [box.ask(text(seed) + "more")[2] > 0.9 for seed in (0, 1)] == [True, True]


def test_a_full_store_keeps_the_latest_conversation(programs, server):
    box = Box(programs, server, "--parallel 2 --cache-ram 0", store={"size": "10MB"})
    box.ask(text(0)), box.ask(text(1))
    box.swap()
    assert len(box.files) == 1 and box.reuses(text(1) + "more")


def test_answers_with_no_timings_and_a_cancelled_stream_lose_no_conversation(programs, server):
    box = Box(programs, server, "--parallel 2 --cache-ram 0")
    url = f"{box.agent.url}/upstream/m"

    def cached(prompt):
        body = {"messages": [{"role": "user", "content": prompt}], "max_tokens": 200}
        answer = json.loads(fetch(f"{url}/v1/messages", json.dumps(body).encode()))
        return answer["usage"]["cache_read_input_tokens"]

    cached(text(0))
    body = {"prompt": text(1, 50), "stream": True, "temperature": 0, "ignore_eos": True}
    with build_opener(ProxyHandler({})).open(
        f"{url}/completion", json.dumps(body).encode()
    ) as stream:
        stream.readline()
    box.swap()
    assert cached(text(0) + "more") > 1400


def test_a_script_with_the_port_in_its_logs_name_keeps_its_prompts(programs, server, tmp_path):
    box = Box(programs, f"cd {tmp_path}\n{server}", "--log-file log-${PORT} 2>&1 | tee out")
    box.ask(text(0))
    box.swap()
    assert box.reuses(text(0) + "more")
