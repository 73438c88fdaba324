import re
from pathlib import Path

import pytest

from slotwise import InputError
from slotwise.config.commands import parse_command
from slotwise.config.document import Document
from slotwise.config.edge import load_edge, read_edge
from slotwise.config.json_values import to_json
from slotwise.config.values import parse_duration
from slotwise.workload.poisson import load_workload, parse_rates
from tests.harness.programs import ROOT

FILE = """\
name: café
capacity: 3
defaults: {max_wait: 2m, env: {A: 1}, emulate: {start_time: 250ms}}
services:
  007:
  1.10: &big {size: 2, emulate: {delivery_time: 1.5}}
  no: {<<: *big, weight: 2}
  null: {command: "serve --port ${PORT}", env: {B: 0o17, C: }}
"""


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, encoding="utf-8", loader=load_edge):
        (tmp_path / "f.yaml").write_bytes(text.encode(encoding))
        return loader(tmp_path / "f.yaml")

    return write_and_load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_names_stay_as_typed_in_any_encoding(load, encoding, newline):
    config = load(FILE.replace("\n", newline), encoding)
    assert (config.name, list(config.services)) == ("café", ["007", "1.10", "no", "null"])
    merged, process = config.services["no"], config.services["null"]
    assert (merged.size, merged.weight, merged.max_wait) == (2, 2, 120)
    assert (merged.emulate.start_time, merged.emulate.delivery_time) == (0.25, 1.5)
    assert (process.emulate, process.env) == (None, {"A": "1", "B": "0o17", "C": ""})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("capacity:", "capasity:", "f.yaml:2: capasity: unknown key; did you mean 'capacity'"),
        ("size: 2", "sise: 2", "f.yaml:6: services.1.10.sise: unknown key; did you mean 'size'"),
        ("start_time", "starttime", "f.yaml:3: defaults.emulate.starttime: .* 'start_time'"),
        ("capacity: 3", "capacity: 0", "f.yaml:2: capacity: should be greater than or equal to 1"),
        ("capacity: 3", "capacity: 1", "f.yaml:6: .*size 2 can never fit in capacity 1"),
        ("weight: 2", "pinned: true", "can never fit .* pinned services take 2"),
        ("weight: 2", "weight: .nan", "f.yaml:7: services.no.weight: should be a valid number"),
        ("weight: 2", "weight: -1", "f.yaml:7: services.no.weight: should be greater"),
        ("2m", "-3", "f.yaml:3: defaults.max_wait: '-3' is not a duration"),
        ("  no:", "  007:", "f.yaml:7: services.007: duplicate key; it is also on line 5"),
        ("weight: 2", "on_miss: forward", "forward needs an origin"),
        ("weight: 2", "origin: example.org", "should be a URL"),
        ("weight: 2", "aliases: 007", "'007' already leads to '007'"),
        ("{command:", "{emulate: {}, command:", "f.yaml:8: .*exactly one of"),
        ("${PORT}", "'1", "cannot split the command"),
        ('"serve --port ${PORT}"', "serve ${PORT}", "f.yaml:8: bad YAML.*put it in quotes"),
        ("name: café", "listen: 8080", "f.yaml:1: listen: '8080' is not an address"),
        ("name: café", "name: " + "x" * 201, "over 200 characters"),
        ("name: café", 'name: "a\\nb"', "control character"),
        ("name: café", "security: {tls_key: k}", "tls_cert and tls_key go together"),
        ("name: café", f"peers: {[f'http://b{n}' for n in range(33)]}", "f.yaml:1: .*at most 32"),
        ("name: café", "peers: [http://b, 'http://b/']", "f.yaml:1: .*http://b is listed twice"),
        ("name: café", "name: &a [*a]", "alias holds itself"),
        ("  007:", "\t007:", "f.yaml:5: bad YAML: this line is indented with a tab"),
        ("  no:", "  \tno:", "f.yaml:7: bad YAML: this line is indented with a tab"),
        ("  007:", "\u00a0\u00a0007:", "f.yaml:5: this line has a no-break space"),
        ("capacity: 3", "capacity:\u00a03", "f.yaml:2: this line has a no-break space"),
        ("--port ${", "--port\u00a0${", "f.yaml:8: .*command: it has a no-break space"),
        ("  007:", "  007: fast", "f.yaml:5: services.007: should hold keys and values"),
        (FILE, "", "f.yaml:1: expected lines of"),
    ],
)
def test_a_mistake_gets_its_line_and_cause(load, old, new, message):
    with pytest.raises(InputError, match=message) as caught:
        load(FILE.replace(old, new))
    assert "\n" not in str(caught.value)


def test_a_code_page_is_not_guessed_at(load):
    with pytest.raises(InputError, match=r"f.yaml:1: this is not UTF-8"):
        load(FILE, "cp1252")


@pytest.mark.parametrize(("text", "seconds"), [("1h30m", 5400), ("1e-3", 0.001), (".5 s", 0.5)])
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


def test_a_shell_is_used_only_when_the_text_needs_one():
    lines = "server\n  # the model\n  -m 'a b;.gguf' \\\n  --port ${PORT}\n"
    assert parse_command(lines) == ("server", "-m", "a b;.gguf", "--port", "${PORT}")
    for text in ("cd x && run", "A=1 run", 'run "$HOME"', "run ~/x"):
        assert parse_command(text) == ("/bin/sh", "-c", text)


def test_a_workload_has_phases_and_the_last_goes_on(load):
    text = "phases:\n- {seconds: 1m, rates: {1: 2}}\n- {seconds: 30, rates: {on: 4}}\n"
    workload = load(text, "utf-16", load_workload)
    assert (workload.names, workload.seconds) == (["1", "on"], 90)
    assert workload.mean_rates(120).tolist() == [1, 2]
    with pytest.raises(InputError, match=r"f.yaml:3: phases.1.rates.on: should be greater"):
        load(text.replace("4", "-4"), loader=load_workload)


@pytest.mark.parametrize("flags", [["a=-1"], ["a=nan"], ["a=inf"], ["5"], ["a=0"], ["a=1", "a=2"]])
def test_bad_rates_are_refused(flags):
    with pytest.raises(InputError, match="rate"):
        parse_rates(flags)


@pytest.mark.parametrize(
    "path",
    [*sorted(ROOT.glob("[ed]*/**/edge.yaml")), ROOT / "deploy/compose/peer.yaml"],
    ids=lambda p: p.parent.name,
)
def test_the_edge_files_that_we_ship_are_valid(path):
    assert load_edge(path, pytest.fail).services


@pytest.mark.parametrize(
    ("text", "script"),
    [
        ("server\n-hf x\n${A}\n--jinja\n", "server -hf x ${A} --jinja"),
        ("vllm\n  serve\n  $MODEL\n  'a\nb'", "vllm serve $MODEL 'a\nb'"),
        ("server $A # it's the model\n--port 1 \\ \n# why\nx", "server $A --port 1 x"),
        ("server $A --mode\nsh", "server $A --mode sh"),
        ("cd x\nserver ${PORT}", "cd x\nserver ${PORT}"),
        ("cd $A\nserver\nmodel.gguf", "cd $A\nserver model.gguf"),
        ("A=1\nmkdir -p x\n$BIN/server\n-v", "A=1\nmkdir -p x\n$BIN/server -v"),
        ("prepare $A\nexec server\nx", "prepare $A\nexec server x"),
        ("prepare $A\nB=1 sh serve\n./next.sh", "prepare $A\nB=1 sh serve\n./next.sh"),
        ("if true; then\nserver &\nfi\nwait", "if true; then\nserver &\nfi\nwait"),
        ("cat > x <<END\n# a\nb\nEND\nserver", "cat > x <<END\n# a\nb\nEND\nserver"),
    ],
)
def test_every_line_reaches_the_program_and_a_script_stays_a_script(text, script):
    assert parse_command(text) == ("/bin/sh", "-c", script)


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ("queue_timeout: 5m", r"300 s is no more than max_wait \(60 s\) plus .* of 'b'"),
        ("start_timeout: 1h", "600 s is less than start_timeout"),
        ('command: "run $HOME\\nsh"', "the line 'sh' is a command of its own"),
        ("command: 'run # the model --port 1'", "'# the model --port 1' is a comment"),
        ("container: {image: x, port: 1}, port: 2", "port: has no effect together with"),
        ("container: {image: x, port: 1, volumes: './sit:/w'}", "no .*/sit, .* an empty folder"),
        ('command: "prepare x\\n./serve ${PORT}"', "is joined to the one before"),
        ("env: {A: '${B} ${PORT}'}", r"env: \$\{B\} stays as it is"),
        ("passive_paths: '/a?b'", "matches nothing"),
        ("hosts: '*.example'", "matches nothing"),
    ],
)
def test_a_doubtful_value_gets_a_warning_with_its_line(load, keys, warning):
    text = f"capacity: 1\ndefaults: {{command: run}}\nservices:\n  a: {{{keys}}}\n  b:\n"
    warnings = []
    load(text.replace(keys, ""), loader=lambda path: load_edge(path, pytest.fail))
    load(text, loader=lambda path: load_edge(path, warnings.append))
    assert len(warnings) == 1 and re.search(f"f.yaml:4: services.a.*{warning}", warnings[0])


def test_gpus_volumes_sizes_and_origins_mean_what_they_say(load, tmp_path):
    def service(keys, edge=""):
        container = f"{{container: {{image: x, port: 1, {keys}}}}}"
        config = load(f"capacity: 1\nservices: {{a: {container}}}\n{edge}")
        return config if edge else config.services["a"]

    gpus = {'"0"': ("0",), "[1]": ("1",), "[0, 2]": ("0", "2"), "true": True, "no": False}
    assert {text: service(f"gpus: {text}").container.gpus for text in gpus} == gpus
    (tmp_path / "site").mkdir()
    mounts = [service("").mount(v) for v in ("./site:/www:ro", "a/b:/c", "/a:/b", "named:/d")]
    assert mounts == [f"{tmp_path}/site:/www:ro", f"{tmp_path}/a/b:/c", "/a:/b", "named:/d"]
    edge = service("", "max_body: 1.5 MiB\ncors: [HTTPS://App.example:443/, 'http://a:81']")
    assert (edge.max_body, edge.cors) == (3 << 19, ("https://app.example", "http://a:81"))
    for bad in (("gpus: two",), ("volumes: 'a:b'",), ("", "cors: a.example"), ("", "max_body: x")):
        with pytest.raises(InputError, match=r"f.yaml:[23]: .*(should be|is not)"):
            service(*bad)


@pytest.mark.parametrize(
    ("capacity", "keys", "message"),
    [
        ("{a: 0}", "", "capacity.a: should be greater"),
        ("{'a b': 1}", "", "a device's name has letters"),
        ("{gpu0: 2}", "devices: gpu1", "no device called 'gpu1'; did you mean 'gpu0'"),
        ("2", "size: {gpu0: 1}", "no device called 'gpu0'; name them there"),
        ("{a: 2, b: 2}", "size: 3", "size 3 can never fit in capacity {a: 2, b: 2}"),
        ("{a: 2, b: 2}", "size: {a: 1}, devices: b", "its size names its devices already"),
        (
            "{a: 2, b: 2}",
            "size: {a: 2, b: 2}}\n  p: {pinned: true",
            "of which pinned services take 1",
        ),
        ("1", "evict: sleep", "sleep needs a sleep_command and a wake_command"),
        ("1", "address: 'http://a', start_command: up", "needs a stop_command"),
        ("1", "address: 'http://a', start_command: a, stop_command: b, evict: pause", "be paused"),
        ("1", "container: {image: x, port: 1, gpus: '${DEVICE}'}", "needs named devices"),
    ],
)
def test_a_box_that_cannot_work_is_refused(load, capacity, keys, message):
    with pytest.raises(InputError, match=f"f.yaml:[14]: .*{message}"):
        load(f"capacity: {capacity}\ndefaults: {{command: run}}\nservices:\n  s: {{{keys}}}")


@pytest.mark.parametrize("ending", ["${HOME}", "$(pwd)", "$((1 + 2))", '\'{"a": {"b": 1} }\''])
def test_a_line_that_ends_in_a_bracket_of_its_own_goes_on(ending):
    command = parse_command(f"docker run -e HOME=$HOME -v {ending}\nsome/image:1")
    assert command[2].endswith(f"{ending} some/image:1")


def test_sizes_and_capacities_may_have_units(load):
    config = load("capacity: 1.5GB\nservices: {a: {emulate: {}, size: 1GiB}}")
    assert (config.spec().capacity, config.spec().services[0].size) == (1500, 1074)


@pytest.mark.parametrize(
    ("edge", "service", "message"),
    [
        ("capacity: 4", "size: 200MB", "size: has a unit, so `capacity` needs one too"),
        ("capacity: 4GB", "size: 2", "size: needs a unit.*write 2GB or 2MB"),
        ("meter: ram", "size: 2", "size: needs a unit, since a meter reads bytes"),
        ("capacity: 80%", "size: 1GB", "an amount such as 1.5GB, not '80%'"),
        ("capacity: 4GB", "size: '1,5GB'", "an amount such as 1.5GB, not '1,5GB'"),
        ("capacity: 4GB", "weight: 1", "needs a `size`, or else the edge needs a `meter`"),
        ("capacity: 4GB", "size: 5GB", "size 5000MB can never fit in capacity 4000MB"),
        ("capacity: auto", "size: 1GB", "auto needs a `meter`"),
        ("capacity: 4\nmeter: ram", "weight: 1", "a meter reads bytes"),
        ("meter: gpu", "weight: 1", "should be ram, nvidia:0, amd:0"),
        ("meter: ram", "size: auto", "leave a size out"),
        ("meter: ram", "evict: pause", "what is paused keeps its memory"),
        ("capacity: 6GB", "size: 5GB, evict: pause", "what is paused keeps its memory"),
        ("capacity: {a: 1GB, b: auto}\nmeter: ram", "weight: 1", "each device needs its own"),
        ("capacity: {gpu0: auto}\nmeter: {gpu: ram}", "weight: 1", "did you mean 'gpu0'"),
    ],
)
def test_units_and_meters_that_do_not_go_together_are_explained(load, edge, service, message):
    with pytest.raises(InputError, match=message):
        load(f"{edge}\nservices: {{a: {{command: serve, {service}}}}}")


def with_keys(edge, service):
    text = (
        f"capacity: 1\n{edge}\nservices:\n  a:\n    command: x\n    {service}\n  b: {{command: x}}"
    )
    return read_edge(Document(Path("edge.yaml"), text))


@pytest.mark.parametrize(
    ("edge", "service", "message"),
    [
        ("choices: {any: [a, c]}", "", "choices.any: there is no service called 'c'"),
        ("choices: {a: [b]}", "", "'a' already leads to 'a'"),
        ("choices: {x: [a], y: [x]}", "", "'x' is a choice itself"),
        ("default_model: c", "", "default_model: there is no service called 'c'"),
        ("default_model: A", "", "did you mean 'a'"),
        ("", "presets: {b: }", "'b' already leads to 'b'"),
        ("", "params: {set: {model: b}}", "`served_name` does that"),
        ("", "params: {strip: 'a, b'}", "write several keys as a list"),
        ("", "params: {set: {options.top_k: 1}}", "dots are for `strip`"),
        ("", "metadata: {context_length: 32k}", "a whole number of tokens"),
        ("", "params: {temperature: 1}", "params.temperature"),
    ],
)
def test_a_mistake_in_the_model_apis_keys_is_named(edge, service, message):
    with pytest.raises(InputError, match=message):
        with_keys(edge, service)


def test_values_for_json_keep_their_types_and_digits_through_defaults_and_variables():
    defaults = "defaults: {vars: {n: 7}, params: {set: {o: {usual: no}}}}"
    own = """params: {set: {o: {a: 0.10, b: '1', c: True, d: ~, e: [+1, .5, 007], f: '${n}'}}}"""
    assert to_json(with_keys(defaults, own).services["a"].params.set) == (
        '{"o":{"usual":"no","a":0.10,"b":"1","c":true,"d":null,"e":[1,0.5,"007"],"f":7}}'
    )
