"""Ollama's client and command against llama-server behind the agent, and beside real Ollama."""

import json
import re
from pathlib import Path

import numpy as np
import ollama
import pytest
from matplotlib.image import imsave

from tests.harness.programs import need
from tests.real.llama.make_models import write, write_encoder, write_projector
from tests.real.llama.trained import trained
from tests.real.offline import offline

ASK = f"python {Path(__file__).with_name('ollama_answers.py')}"
UNTIL_UP = 'trap "kill $!; wait" EXIT\nuntil ollama list >/dev/null 2>&1; do sleep 0.1; done'
THEIRS = f"""
ollama serve >/dev/null 2>&1 & {UNTIL_UP}
for name in chat embed; do echo "FROM $PWD/models/$name.gguf" >f; ollama create $name -f f; done
{ASK} theirs.json
"""
OURS = f"slotwise agent --models models --server $SERVER --listen 127.0.0.1:11434 & {UNTIL_UP}\n"
COMMANDS = ("list", "show chat", "ps", "run chat Name a city.", "ps", "stop chat", "ps")
COMMANDS += ("run embed hello", "pull absent", "run absent hello", "rm chat", "--version")
# Ollama lists each tensor and every key of the header. We give a model's main figures.
NOT_COMPARED = ("tensors", "model_info")

# Calls are in the layout of Hermes and Qwen. Thoughts are open from the start, unless turned off.
TEMPLATE = """
{%- if tools %}<|im_start|>system
<tools>{% for tool in tools %}{{ tool | tojson }}{% endfor %}</tools><|im_end|>
{% endif %}{%- for m in messages %}<|im_start|>{{ m.role }}
{% if m.reasoning_content %}<think>{{ m.reasoning_content }}</think>{% endif %}{{ m.content }}
{%- for call in m.tool_calls or [] %}<tool_call>
{"name": "{{ call.function.name }}", "arguments": {{ call.function.arguments | tojson }}}
</tool_call>{% endfor %}<|im_end|>
{% endfor %}{% if add_generation_prompt %}<|im_start|>assistant
{% if enable_thinking %}<think>{% endif %}{% endif %}"""
GREEDY = {"temperature": 0, "num_predict": 12}
HELLO = [{"role": "user", "content": "What is the weather in Paris?"}]
CALL = {"function": {"name": "weather", "arguments": {"city": "Paris"}}}
RESULT = {"role": "tool", "tool_name": "weather", "content": "Sunny"}


@pytest.fixture
def folder(tmp_path):
    (models := tmp_path / "models").mkdir()
    (models / "chat.gguf").symlink_to(trained("smollm2-135m"))
    write_encoder(models / "embed.gguf")
    return tmp_path


def with_the_agent(script, folder):
    server = str(Path(need("llama-server")).resolve())
    return offline(OURS + script, folder, SERVER=server, LLAMA_ARG_THREADS="1")


def shape(value):
    if isinstance(value, dict):
        return {key: shape(each) for key, each in value.items() if key not in NOT_COMPARED}
    if isinstance(value, list):  # the shapes that it has, in their order
        return list(dict.fromkeys(json.dumps(shape(each), sort_keys=True) for each in value))
    return type(value).__name__


def text_of(lines):
    return "".join(
        each.get("response") or each.get("message", {}).get("content", "") for each in lines
    )


@pytest.mark.timeout(400)
def test_each_answer_has_the_fields_and_types_of_real_ollamas(folder):
    offline(THEIRS, folder)
    with_the_agent(f"{ASK} ours.json", folder)
    theirs, ours = (json.loads((folder / f"{n}.json").read_text()) for n in ("theirs", "ours"))
    theirs["show by name"][2][0]["parameters"] = ""  # which Ollama leaves out where it has none
    for name, (status, kind, lines) in theirs.items():
        assert (name, *ours[name][:2]) == (name, status, kind)
        assert (name, shape(ours[name][2])) == (name, shape(lines))
        last = ours[name][2][-1]
        if "begun" in name:  # Ollama's template for this model ends the turn, and llama.cpp goes on
            assert text_of(ours[name][2]) == text_of(ours["chat, begun"][2]) != ""
            assert "One city is" not in text_of(ours[name][2])
            continue
        for key in ("model", "done_reason", "prompt_eval_count", "capabilities", "version"):
            assert (name, last.get(key)) == (name, lines[-1].get(key))
        if name != "chat, format":
            assert (name, text_of(ours[name][2])) == (name, text_of(lines))
        for key in {"embedding", "embeddings"} & last.keys():
            assert np.allclose(last[key], lines[-1][key], atol=0.01), name
    assert json.loads(text_of(ours["chat, format"][2])) == {"a": 1}
    for name in ("unknown", "show unknown", "no thinking", "no chat"):
        assert ours[name] == theirs[name]
    for name in ("show", "show by name"):
        shown, real = ours[name][2][0], theirs[name][2][0]
        assert shown["model_info"].items() <= real["model_info"].items()
        assert shown["details"]["parameter_size"] == real["details"]["parameter_size"]


def test_ollamas_command_lists_shows_runs_and_stops(folder):
    script = "\n".join(f"echo @@; ollama {each} 2>&1 || echo FAILED" for each in COMMANDS)
    _, *said = re.sub(r"\x1b\[[?\d]*\w", "", with_the_agent(script, folder)).split("@@\n")
    listed, shown, before, answer, loaded, _, after, vector, *refused, version = said
    assert ["FAILED" in each for each in said] == [False] * 8 + [True] * 3 + [False]
    assert re.search(r"chat:latest +[0-9a-f]{12} +\d+ MB", listed) and "embed:latest" in listed
    assert re.search(r"parameters +134.52M.*context length +8192.*completion", shown, re.DOTALL)
    assert "chat" not in before + after and re.search(r"chat:latest.* 100% CPU +8192", loaded)
    assert len(answer.split()) > 1 and len(json.loads(vector[vector.index("[") :])) == 64
    assert all("does not download, make or delete" in each for each in refused)
    assert "0.24.0" in version


@pytest.fixture
def client(programs, folder, monkeypatch):
    monkeypatch.setenv("LLAMA_ARG_THREADS", "1")
    (seeing := folder / "models/seeing").mkdir()
    write(seeing / "tiny.gguf", 64, 2, False, 0, 2048)
    write(folder / "models/blind.gguf", 64, 2, False, 0, 2048)
    write_projector(seeing / "mmproj.gguf", 64)
    models = {"folders": "models", "server": Path(need("llama-server")).resolve()}
    forced = {"chat:calls": {"set": {"tool_choice": "required"}}}
    services = {"chat": {"env": {"LLAMA_ARG_CHAT_TEMPLATE": TEMPLATE}, "presets": forced}}
    agent = programs.agent(services, models=models, capacity=2)
    with ollama.Client(agent.url) as client:
        client.agent = agent
        yield client


def test_the_python_client_chats_embeds_and_unloads(client):
    assert {each.model for each in client.list().models} >= {"chat:latest", "chat:calls"}
    assert client.show("chat").capabilities == ["completion", "tools", "thinking"]
    assert client.show("tiny").capabilities == ["completion", "insert", "vision"]
    assert not client.ps().models and not client.agent.metric("slotwise_starts_total")

    whole = client.chat("chat", HELLO, options=GREEDY, think=False)
    parts = list(client.chat("chat", HELLO, options=GREEDY, think=False, stream=True))
    assert "".join(each.message.content for each in parts) == whole.message.content
    assert whole.load_duration > 100 * parts[-1].load_duration and whole.eval_count == 12
    assert client.agent.metric("slotwise_tokens_total", kind="completion") == 24
    thought = client.chat("chat", HELLO, options=GREEDY, think=True).message
    assert thought.thinking and not thought.content
    as_json = client.chat("chat", HELLO, format="json", think=False, options=GREEDY)
    assert as_json.message.content.lstrip("`json\n")[0] == "{" != whole.message.content[0]

    first = client.generate("chat", "My name is Ada.", options=GREEDY, think=False)
    later = client.generate("chat", "Who?", context=first.context, options=GREEDY, think=False)
    said = [("user", "My name is Ada."), ("assistant", first.response), ("user", "Who?")]
    messages = [{"role": role, "content": text} for role, text in said]
    assert (
        later.response == client.chat("chat", messages, options=GREEDY, think=False).message.content
    )

    assert len(client.embed("embed", ["a"] * 300).embeddings) == 300
    assert {each.name for each in client.ps().models} == {"chat:latest", "embed:latest"}
    assert client.generate("chat", keep_alive=0).done_reason == "unload"
    assert [each.name for each in client.ps().models] == ["embed:latest"]
    with pytest.raises(ollama.ResponseError, match="served with 8192 tokens"):
        client.chat("chat", HELLO, options={"num_ctx": 8193})
    with pytest.raises(ollama.ResponseError, match="exceeds the available context size"):
        client.generate("tiny", "x" * 5000)


@pytest.mark.parametrize("stream", [False, True])
def test_a_tool_is_called_and_its_result_is_read(client, stream):
    city = {"type": "object", "properties": {"city": {"type": "string", "enum": ["Paris"]}}}
    tools = [{"function": {"name": "weather", "parameters": city | {"required": ["city"]}}}]
    asked = {"tools": tools, "think": False, "options": {"temperature": 0, "num_predict": 200}}
    prefill = [*HELLO, {"role": "assistant", "content": "", "tool_calls": [CALL]}, RESULT, *HELLO]
    answer = client.chat("chat:calls", prefill, stream=stream, **asked)
    calls = [
        call for each in (answer if stream else [answer]) for call in each.message.tool_calls or []
    ]
    assert calls[0].model_dump() == CALL


def test_an_input_that_is_too_long_for_a_language_model_to_embed_is_cut(programs, tmp_path):
    write(tmp_path / "embed.gguf", 64, 1, False, 0, 256)
    models = {"folders": ".", "server": Path(need("llama-server")).resolve()}
    with ollama.Client(programs.agent({}, models=models).url) as client:
        assert client.embed("embed", "a " * 1000).prompt_eval_count == 255


def test_an_image_is_seen_and_a_suffix_is_filled_in_before(client, tmp_path):
    imsave(image := tmp_path / "image.png", np.eye(32))
    asked = {"model": "tiny", "prompt": "a", "options": GREEDY}
    plain, seen = client.generate(**asked), client.generate(**asked, images=[image])
    assert seen.prompt_eval_count > plain.prompt_eval_count
    with pytest.raises(ollama.ResponseError, match="does not support vision"):
        client.generate("chat", "a", images=[image])

    by_infill = client.generate(**asked, suffix="the end")
    asked["model"] = "blind"  # the same weights, whose prompt is made of its own tokens
    filled = client.generate(**asked, suffix="the end")
    assert (filled.response, filled.prompt_eval_count) == (
        by_infill.response,
        by_infill.prompt_eval_count,
    )
    parts = list(client.generate(**asked, suffix="the end", stream=True))
    assert "".join(each.response for each in parts) == filled.response
    assert (parts[-1].done_reason, parts[-1].eval_count) == ("length", 12)
    assert filled.prompt_eval_count > client.generate(**asked, suffix="a").prompt_eval_count
    assert client.generate(**asked, suffix="x" * 1500).prompt_eval_count > 1500


def test_a_llama_server_behind_a_script_says_what_it_lacks(programs, tmp_path):
    write(tmp_path / "tiny.gguf", 64, 1, False, 0, 256)
    (tmp_path / "serve").write_text(f'exec {need("llama-server")} -m tiny.gguf --port "$PORT"')
    agent = programs.agent({"a": {"command": "sh serve", "ready": "/health"}})
    with ollama.Client(agent.url) as client:
        with pytest.raises(ollama.ResponseError, match="does not support tools"):
            client.chat("a", HELLO, tools=[{"function": {"name": "f"}}])
        assert client.generate("a", "b", suffix="c", options=GREEDY).eval_count == 12
