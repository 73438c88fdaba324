"""`slotwise import llama-swap`, and the vars that it writes."""

import json
import os
import random
import subprocess
import urllib.request
from itertools import combinations
from pathlib import Path

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from slotwise import InputError
from slotwise.allocations import possible_allocs
from slotwise.config.document import Document
from slotwise.config.edge import load_edge, read_edge
from slotwise.config.json_values import to_json
from slotwise_cli.llama_swap.convert import Conversion
from slotwise_cli.llama_swap.devices import divide
from tests.harness.programs import PATIENCE, backend, run, run_json

FILE = r"""
healthCheckTimeout: 900
globalTTL: 600
logLevel: debug
apiKeys: [sk-secret]
macros:
  base-line: >
    /opt/server
    --port ${PORT}
  ctx: 4096
  temp: 0.70
  exact: "0.70"
  sized: --ctx ${ctx} -m ${env.MODELS}/${MODEL_ID}.gguf
  unused: x
models:
  chat:
    macros: {ctx: 8192}
    cmd: |
      # ${base-line} is not expanded here
      ${base-line}
      # nor is this
      --jinja \
      ${sized} --temp ${temp} ${exact}
      --kwargs '{"a": 1}'
    name: Chat
    description: A small one
    aliases: [gpt-4]
    useModelName: org/chat
    ttl: 0
    env: [CUDA_VISIBLE_DEVICES=0, "OPTS=a=${ctx}"]
  odd:
    cmd: |
      server -ot exps.*=CPU --tag a;b ~/x $HOME "a \"b\" \$c" # kept --port 9000
    cmdStop: docker stop ${MODEL_ID} ${PID}
    proxy: http://localhost:9000
    checkEndpoint: none
    concurrencyLimit: 2
    filters: {stripParams: top_k}
  far:
    cmd: ssh box serve ${PORT}
    proxy: http://box:${PORT}/api
    checkEndpoint: /ping
    ttl: 30
  embed: {cmd: "server ${PORT}", ttl: 0}
groups:
  small: {members: [embed], persistent: true, swap: false, exclusive: false}
hooks: {on_startup: {preload: [embed, gpt-4]}}
peers:
  cloud: {proxy: "https://example.com/api", apiKey: sk-other, models: [big/one]}
"""


@pytest.fixture
def convert(tmp_path, monkeypatch):
    monkeypatch.setenv("MODELS", "/models")
    monkeypatch.setenv("PEER_CLOUD_KEY", "the cloud's")

    def both(text):
        (tmp_path / "config.yaml").write_text(text)
        conversion = Conversion(tmp_path / "config.yaml")
        return conversion, read_edge(Document(tmp_path / "edge.yaml", conversion.text))

    return both


def test_programs_get_the_arguments_that_llama_swap_would_give(convert):
    conversion, edge = convert(FILE)
    chat, odd, far, embed, peer = edge.services.values()
    assert " ".join(chat.command) == (
        "/opt/server --port ${PORT} --jinja --ctx 8192 -m /models/chat.gguf "
        '--temp 0.7 0.70 --kwargs {"a": 1}'
    )
    assert (
        len(chat.command) == 13
        and "${sized}" in conversion.text
        and "unused" not in conversion.text
    )
    words = ["server", "-ot", "exps.*=CPU", "--tag", "a;b", "~/x", "$HOME", 'a "b" $c', "#", "kept"]
    assert list(odd.command) == [*words, "--port", "9000"]
    assert odd.stop_command == ("docker", "stop", "odd", "${PID}")
    assert chat.env == {"CUDA_VISIBLE_DEVICES": "0", "OPTS": "a=8192"}
    assert (chat.aliases, chat.served_name, chat.description) == (
        ("gpt-4",),
        "org/chat",
        "Chat: A small one",
    )
    assert [s.idle_timeout for s in (chat, odd, far)] == [None, 600, 30]
    assert [s.ready for s in (chat, odd, far)] == ["/health", None, "/ping"]
    assert (odd.port, odd.max_concurrency, odd.start_timeout) == (9000, 2, 900)
    assert (far.address, far.always_there, peer.always_there) == (
        "http://box:5802/api",
        False,
        True,
    )
    assert (embed.pinned, chat.preload, edge.capacity) == (True, True, {"main": 1, "small": 1})
    assert not conversion.warnings


def test_all_that_is_lost_has_a_line_and_no_secret_is_written(convert):
    conversion, _ = convert(FILE)
    keys = [note.split(": ")[1] for note in conversion.notes]
    assert keys == [
        "logLevel",
        "apiKeys",
        "models.odd.concurrencyLimit",
        "models.far.proxy",
        "peers.cloud.apiKey",
    ]
    assert "sk-" not in conversion.text + str(conversion.notes)


MODEL_API = """
sendLoadingState: true
macros: {ctx: 8192, effort: high}
models:
  chat:
    cmd: server ${PORT}
    unlisted: true
    capabilities: {in: [text, image], out: [text], tools: true, context: "${ctx}"}
    metadata: {port: "${PORT}", size: 007, ctx: "${ctx}", note: "a ${MODEL_ID}", version: "1.10"}
    filters:
      stripParams: "temperature, model, options.top_k"
      setParams: {top_p: 0.90, "max_tokens?": 100, "options.stop": ["1", 2]}
      setParamsByID:
        "${MODEL_ID}": {seed: 1}
        "${MODEL_ID}:think": {chat_template_kwargs: {effort: "${effort}", think: true}}
  quiet: {cmd: "server ${PORT}", sendLoadingState: false}
peers:
  cloud: {proxy: "https://example.com", models: [big], filters: {stripParams: seed}}
selectors:
  any: {strategy: warm, targets: ["chat:think", quiet, gone]}
  usual: {strategy: pin, targets: [cloud/big, chat]}
"""


def test_what_clients_see_of_its_model_api_is_carried_over(convert):
    conversion, edge = convert(MODEL_API)
    chat, quiet, big = edge.services.values()

    def plain(value):
        return json.loads(to_json(value))

    assert plain(dict(chat.params)) == {
        "strip": ["temperature", "options.top_k"],
        "default": {"max_tokens": 100},
        "set": {"top_p": 0.9, "options": {"stop": ["1", 2]}},
    }
    assert {word: plain(each.set) for word, each in chat.presets.items()} == {
        "chat": {"seed": 1},
        "chat:think": {"chat_template_kwargs": {"effort": "high", "think": True}},
    }
    assert chat.presets["chat:think"].strip == ("chat_template_kwargs",)
    assert plain(chat.metadata) == {
        "architecture": {
            "input_modalities": ["text", "image"],
            "output_modalities": ["text"],
            "modality": "text+image->text",
        },
        "capabilities": {"vision": True, "function_calling": True},
        "supported_parameters": ["tools", "tool_choice"],
        "context_length": 8192,
        "meta": {
            "n_ctx": 8192,
            "llamaswap": {"size": "007", "ctx": 8192, "note": "a chat", "version": "1.10"},
        },
    }
    assert (chat.unlisted, chat.heartbeat, quiet.heartbeat) == (True, 15, None)
    assert big.params.strip == ("seed",)
    assert edge.choices == {"any": ("chat:think", "quiet"), "usual": ("cloud/big",)}
    assert [note.split(": ")[1] for note in conversion.notes] == [
        "models.chat.metadata",
        "selectors.any.targets",
        "selectors.any",
    ]


def run_together(edge, *names):
    allocs, room = (
        dict(zip(edge.services, possible_allocs(edge.spec()), strict=True)),
        edge.spec().room,
    )
    for device, amount in (part for name in names for part in allocs[name][0]):
        room[device] -= amount
    return min(room.values()) >= 0


MODELS = "models: {" + ", ".join(f"{name}: {{cmd: x}}" for name in "abcde") + "}\n"


@pytest.mark.parametrize(
    ("keys", "pairs"),
    [
        ("", ""),
        ("groups: {g: {members: [a, b], swap: false}}", "ab"),
        ("groups: {g: {members: [a, b], swap: false}, h: {members: [c, d], swap: false}}", "ab cd"),
        ("groups: {g: {members: [a, b], exclusive: false}}", "ac ad ae bc bd be"),
        ("matrix: {vars: {x: a}, sets: {one: (x | b) & c, two: +one & d}}", "ac ad bc bd cd"),
        ("matrix: {sets: {s: a & +auto:orphans, t: b}}", "ac ad ae"),
        (
            "routing: {router: {settings: {groups: {g: {members: [a, e], swap: false}}}}}",
            "ae",
        ),
    ],
)
def test_models_run_together_as_their_groups_allow(convert, keys, pairs):
    _, edge = convert(MODELS + keys)
    assert [a + b for a, b in combinations("abcde", 2) if run_together(edge, a, b)] == pairs.split()


@settings(max_examples=40)
@given(st.lists(st.sets(st.sampled_from("abcde"), min_size=2), min_size=1, max_size=8))
@example([{*"ab"}, {*"bc"}, {*"ac"}])
def test_models_run_together_only_if_one_set_of_the_matrix_has_them_all(tmp_path_factory, sets):
    matrix = {"sets": {f"s{n}": " & ".join(sorted(each)) for n, each in enumerate(sets)}}
    path = tmp_path_factory.getbasetemp() / "matrix.yaml"
    path.write_text(f"{MODELS}matrix: {json.dumps(matrix)}")
    edge = read_edge(Document(path, Conversion(path).text))
    for names in (names for size in (2, 3, 4, 5) for names in combinations("abcde", size)):
        assert run_together(edge, *names) == any(each.issuperset(names) for each in sets)


def test_any_three_of_many_models_take_one_device(convert):
    names = [f"m{n}" for n in range(9)]
    sets = {"-".join(three): " & ".join(three) for three in combinations(names, 3)}
    models = {name: {"cmd": "x"} for name in names}
    assert convert(json.dumps({"models": models, "matrix": {"sets": sets}}))[1].capacity == 3


def test_a_matrix_that_no_devices_can_mirror_is_refused(convert):
    names, rng = [f"m{n}" for n in range(40)], random.Random(0)
    sets = {f"s{n}": " & ".join(rng.sample(names, 12)) for n in range(30)}
    models = {name: {"cmd": "x"} for name in names}
    with pytest.raises(InputError, match=r"matrix: it forbids too many .* `size` in GB"):
        convert(json.dumps({"models": models, "matrix": {"sets": sets}}))


def test_pools_are_devices(convert):
    _, edge = convert(
        "routing: {router: {use: capacity, settings: {capacity: {pools: {ram: 10, gpu: 8}}}}}\n"
        "models: {a: {cmd: x, capacities: {ram: 5, gpu: 5}}, b: {cmd: x, capacities: {ram: 5}},\n"
        "  c: {cmd: x, capacities: {gpu: 4}}, d: {cmd: x}}"
    )
    assert (
        run_together(edge, *"abd") and run_together(edge, *"bc") and not run_together(edge, *"ac")
    )


def test_numbers_and_peers_take_macros_and_a_peers_name_may_be_taken(convert, monkeypatch):
    monkeypatch.setenv("LONG", "900")
    conversion, edge = convert(
        "healthCheckTimeout: ${env.LONG}\nmacros: {t: 60, url: 'http://far'}\n"
        "models: {a: {cmd: x, ttl: '${t}', healthCheckTimeout: 30, aliases: [m]}}\n"
        "peers: {p: {proxy: '${url}', models: [m, n]}}"
    )
    a, m, n = (edge.services[name] for name in ("a", "p/m", "n"))
    assert (a.idle_timeout, a.start_timeout, len(conversion.notes)) == (60, 900, 2)
    assert (m.address, m.served_name, n.aliases) == ("http://far", "m", ("p/n",))


@settings(max_examples=60)
@given(st.sets(st.sampled_from(list(combinations("abcdef", 2)))))
def test_devices_keep_apart_exactly_the_rivals(pairs):
    rivals = {m: {x for pair in pairs if m in pair for x in pair} - {m} for m in "abcdef"}
    capacity, keys = divide(rivals, {})
    services = {name: {"command": "x"} | own for name, own in keys.items()}
    edge = read_edge(
        Document(Path("edge.yaml"), json.dumps({"capacity": capacity, "services": services}))
    )
    for size in (2, 3, 4):
        for names in combinations("abcdef", size):
            assert run_together(edge, *names) == pairs.isdisjoint(combinations(names, 2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "models:\n  a:\n    cmd: x ${typo}",
            "config.yaml:3: models.a.cmd: there is no macro called 'typo'",
        ),
        ("macros: {a: '${b}', b: '${a}${a}'}\nmodels: {m: {cmd: '${a}'}}", "without end"),
        ("models: {a: {ttl: 5}}", "it has neither a cmd nor a proxy"),
        ("models: {a: {cmd: x, ttl: soon}}", "a.ttl: should be a whole number"),
        ("models: [a]", "models: should hold keys and values"),
        (MODELS + "matrix: {sets: {s: a & (b}}", "cannot read the set"),
        ("capacity: 1", "not a llama-swap file"),
    ],
)
def test_a_file_that_llama_swap_would_refuse_gets_its_line_and_cause(convert, text, message):
    with pytest.raises(InputError, match=message):
        convert(text)


def test_the_commands_lead_from_one_file_to_the_other(tmp_path):
    (theirs := tmp_path / "config.yaml").write_text(
        "models: {a b: {cmd: 'serve --name \"${MODEL_ID}\" ${PORT}'}}"
    )
    with pytest.raises(InputError, match=f"slotwise import llama-swap {theirs}"):
        load_edge(theirs)
    (ours := tmp_path / "edge.yaml").write_text(run("import", "llama-swap", theirs).stdout)
    found = run_json("check", ours, "--commands")["commands"]
    assert found == {"a b": {"command": ["serve", "--name", "a b", "${PORT}"]}}


def service(text, name="s", defaults="{}"):
    document = Document(
        Path("f.yaml"),
        f"capacity: 1\ndefaults: {defaults}\nservices:\n  {json.dumps(name)}: {text}",
    )
    return read_edge(document).services[name]


def test_vars_are_filled_in_before_the_line_is_split():
    defaults = """{vars: {flags: "-a '1 2' ${own}", dir: "/m/${NAME}"}, ready: "${path}"}"""
    own = service(
        """{vars: {own: -b, path: /up}, command: "x ${flags} ${dir}", env: {D: "${dir}"}}""",
        defaults=defaults,
    )
    assert (own.command, own.env, own.ready) == (
        ("x", "-a", "1 2", "-b", "/m/s"),
        {"D": "/m/s"},
        "/up",
    )
    assert service('{command: "x ${NAME}", env: {NAME: theirs}}').command == (
        "/bin/sh",
        "-c",
        "x ${NAME}",
    )
    with pytest.raises(
        InputError, match=r"f\.yaml:2: defaults\.vars\.a: it holds itself: a > b > a"
    ):
        service('{command: "x ${a}"}', defaults='{vars: {a: "${b}", b: "${a}"}}')


@pytest.mark.parametrize("name", ["a b", "it's", 'x"; touch y; $(z) `w` \\', "# *"])
@pytest.mark.parametrize("before", ["", "cd . && "])
def test_a_services_name_stays_text_in_its_command(name, before, tmp_path):
    line = before + """printf '%s\\n' ${NAME} '<${NAME}>' "(${NAME})" """
    command = service(json.dumps({"command": line}), name).command
    said = subprocess.check_output(command, text=True, cwd=tmp_path)
    assert said.splitlines() == [name, f"<{name}>", f"({name})"]


def test_the_environment_gives_words_and_never_code(monkeypatch):
    monkeypatch.setenv("X", "a&b '~/c d' $e")
    own = service(json.dumps({"vars": {"x": "${env.X}"}, "command": "x ${x} '${x}' \"${env.X}\""}))
    assert own.command == ("x", "a&b", "~/c d", "$e", *["a&b '~/c d' $e"] * 2)


def test_a_model_with_a_proxy_and_no_cmd_is_always_there(tmp_path):
    models = "a: {cmd: 'serve ${PORT}'}, b: {proxy: 'http://localhost:9', ttl: 5, aliases: [c]}"
    (tmp_path / "swap.yaml").write_text(f"models: {{{models}}}")
    conversion = Conversion(tmp_path / "swap.yaml")
    (tmp_path / "edge.yaml").write_text(conversion.text)
    own = load_edge(tmp_path / "edge.yaml").services["b"]
    assert (own.always_there, own.address, own.aliases) == (True, "http://localhost:9", ("c",))
    assert "with no cmd" in "".join(conversion.notes) and not conversion.warnings


def serve(programs, tmp_path, config, **variables):
    """An agent on the import of this file. Only the agent has the variables."""
    (tmp_path / "config.yaml").write_text(json.dumps(config))
    (tmp_path / "edge.yaml").write_text(Conversion(tmp_path / "config.yaml").text)
    ports = ("--listen=127.0.0.1:0", "--admin=127.0.0.1:0", "--controllers=127.0.0.1:1")
    options = {"env": os.environ | variables} if variables else {}
    return programs.start("agent", "edge.yaml", *ports, "--log-format=json", **options)


def test_a_peer_gets_its_own_key_and_never_the_clients(programs, tmp_path):
    hosted = f"{programs.agent({'echo': {'command': backend()}}, name='hosted').url}/upstream/echo"
    peers = {
        "written": {"proxy": hosted, "apiKey": "sk-written", "models": ["a"]},
        "given": {"proxy": hosted, "apiKey": "${key}", "models": ["b"]},
    }
    config = {"macros": {"key": "${env.GIVEN}"}, "peers": peers}
    agent = serve(programs, tmp_path, config, PEER_WRITTEN_KEY="one", GIVEN="two").ready("agent")
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    local = {"Authorization": "Bearer local", "X-API-Key": "local"}
    for model, key in (("a", "one"), ("b", "two")):
        body = json.dumps({"model": model}).encode()
        request = urllib.request.Request(f"{agent.url}/v1/embeddings", body, local)
        with opener.open(request, timeout=PATIENCE) as answer:
            seen = [(name.lower(), value) for name, value in json.load(answer)["headers"]]
        keys = sorted(pair for pair in seen if pair[0] in ("authorization", "x-api-key"))
        assert keys == [("authorization", f"Bearer {key}"), ("x-api-key", key)]


def test_each_peer_has_a_variable_of_its_own_and_none_need_be_set_for_the_import(tmp_path):
    (tmp_path / "config.yaml").write_text("""
        apiKeys: [sk-ours]
        macros: {secret: sk-3}
        models: {m: {cmd: "serve ${env.UNSET_FLAGS}"}}
        peers:
          a-b: {proxy: "https://one.test", apiKey: sk-1, models: [one]}
          a_b: {proxy: "https://two.test", apiKey: "sk-${env.PEER_A_B_KEY_2}", models: [two]}
          c: {proxy: "${env.UNSET_URL}", apiKey: "${secret}", models: [three]}
          d: {proxy: "https://four.test", models: [four]}
    """)
    conversion = Conversion(tmp_path / "config.yaml")
    services = Document(Path("edge.yaml"), conversion.text).data["services"]
    variables = ("PEER_A_B_KEY", "PEER_A_B_KEY_3", "PEER_C_KEY")
    assert [services[name]["headers"]["X-API-Key"] for name in ("one", "two", "three", "four")] == [
        *(f"${{env.{variable}}}" for variable in variables),
        "",
    ]
    assert "sk-" not in conversion.text + str(conversion.notes + conversion.warnings)
    assert all(name in conversion.warnings[-1] for name in (*variables, "UNSET_FLAGS", "UNSET_URL"))


def test_the_agent_does_not_start_until_the_api_keys_are_written(programs, tmp_path):
    agent = serve(programs, tmp_path, {"apiKeys": ["sk-secret"], "models": {"a": {"cmd": "true"}}})
    assert agent.process.wait(PATIENCE) != 0 and "api-keys.txt" in agent.log


def test_a_selector_of_local_models_sends_no_prompt_to_a_peer(convert):
    conversion, edge = convert(
        MODELS + "peers: {p: {proxy: 'https://hosted.test', models: [far]}}\n"
        "selectors: {near: {strategy: warm, targets: [a, p/far, b]},\n"
        "  away: {strategy: spillover, targets: [far, a]}}"
    )
    assert edge.choices == {"near": ("a", "b"), "away": ("far", "a")}
    assert "dropped 'p/far'" in "".join(conversion.notes)


def test_a_profile_that_is_in_force_at_the_start_is_refused(convert):
    profiles = MODELS + "profiles: {private: {pins: {a: b}}}\n"
    assert "profiles: dropped" in "".join(convert(profiles)[0].notes)
    with pytest.raises(InputError, match=r"config\.yaml:3: hooks\.on_startup\.profile: .* alias"):
        convert(profiles + "hooks: {on_startup: {profile: private}}")


def test_its_limits_on_origins_and_bodies_are_kept(convert):
    limits = "maxRequestBodyMB: 2\nsecurity: {cors: {allowedOrigins: ['https://chat.test']}}"
    _, edge = convert(MODELS + limits)
    assert (edge.max_body, edge.cors) == (2 << 20, ("https://chat.test",))


def test_a_stop_is_given_a_time_limit_only_if_the_file_has_one(convert):
    conversion, edge = convert("models: {a: {cmd: x}, b: {cmd: x, unloadTimeout: 5}}")
    assert edge.services["b"].stop_timeout == 5
    assert conversion.text.count("stop_timeout") == 1 and "drain_timeout" not in conversion.text
