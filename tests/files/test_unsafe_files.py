"""An edge file that cannot do what it seems to say is refused, with the step to take."""

import signal
import subprocess

import pytest

from slotwise import InputError
from slotwise.config.edge import load_edge
from tests.harness.programs import SLOTWISE, missing, run


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setenv("EMPTY", "")
    monkeypatch.setenv("WORDS", "a b")
    monkeypatch.setenv("SLOTWISE_AGENT_TOKEN", "secret")

    def service(*keys, edge="capacity: 1"):
        lines = "".join(f"    {key}\n" for key in keys)
        (tmp_path / "f.yaml").write_text(f"{edge}\nservices:\n  a:\n{lines}")
        return load_edge(tmp_path / "f.yaml").services["a"]

    return service


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("command: redis-server --requirepass ${env.PW}", r"is not set .* write \$\{env.PW:-\}"),
        ("command: redis-server --requirepass '${env.EMPTY}'", "is empty in this environment"),
        ("command: [rm, '${env.X}/cache']", "is not set"),
        ("command: run ${env.SLOTWISE_AGENT_TOKEN}", "the agent's own"),
        ('command: redis-server --requirepass "$PW"', r"\$PW is not in .* write \$\{PW:-\}"),
        ("command: ${latest-llama} -m x", "latest-llama} is not in `vars`"),
        ("command: [run, '--key=${KEY}']", r"would stay as it is; .* \$\{env.KEY\}"),
        ("env: {PASSWORD: '${PW}'}", "would stay as it is"),
        ("cwd: ${env.X}/cache", "is not set"),
        ("headers: {A: b}", "needs an `address`"),
        ("container: {image: x, port: 1, gpus: 2}", r"could be a count.* write \[2\]"),
    ],
)
def test_a_value_that_would_silently_be_another_is_refused_at_its_line(load, key, message):
    way = [] if key.startswith(("command", "container")) else ["command: run"]
    with pytest.raises(InputError, match=f"f.yaml:4: services.a.*{message}"):
        load(key, *way)


def test_a_variable_that_may_be_unset_says_so(load):
    service = load(
        "command: run ${env.NONE:-} ${env.EMPTY:-x y} ${env.WORDS:-z} '${env.NONE:-it; ${v}}'",
        "vars: {v: 1}",
        "params: {set: {top_k: '${env.NONE:-7}'}}",
        "stop_command: . ./settings; stop $FROM_THERE",
        "busy_command: busy ${MAYBE:-} $PORT",
    )
    assert service.command == ("run", "x", "y", "a", "b", "it; 1")
    assert service.params.set == {"top_k": "7"}


def test_a_bare_volume_name_never_turns_into_a_folder(load, tmp_path):
    keys = "container: {image: x, port: 1, volumes: 'data:/data'}"
    running = load(keys)
    (tmp_path / "data").mkdir()
    assert running.mount("data:/data") == "data:/data"
    with pytest.raises(InputError, match=r"write \./data for that path"):
        load(keys)


def test_one_origins_key_is_not_passed_on_to_another(load):
    defaults = "capacity: 1\ndefaults: {origin: {url: 'http://a', headers: {X-API-Key: k}}}"
    assert load("command: run", edge=defaults).origin.headers
    assert not load("command: run", "origin: {url: 'http://b'}", edge=defaults).origin.headers


def test_a_known_server_gets_the_probe_and_the_signal_that_it_needs(load, tmp_path):
    assert load("command: /opt/llama-server -m ~/x.gguf").ready == "/health"
    assert load("command: llama-server --api-prefix /llm").ready == "/llm/health"
    assert load("command: llama-server", "ready: /up").ready == "/up"
    assert load("command: serve --log llama-server.log").ready is None
    (probe := tmp_path / "pg_isready").touch(0o755)
    database = load(f"command: {tmp_path}/postgres", "protocol: tcp", "listen: 127.0.0.1:1")
    assert (database.ready_command[0], database.stop_signal) == (str(probe), signal.SIGINT)


def test_check_names_a_program_that_is_not_here(tmp_path):
    (tmp_path / "serve").touch(0o755)
    (file := tmp_path / "f.yaml").write_text(
        "capacity: 1\nservices:\n"
        "  a: {command: no-such-server -m ~/x, stop_command: ./no-such-script}\n"
        "  b: {command: ./serve, ready_command: cd x && up}\n"
        f"  c: {{command: serve, env: {{PATH: {tmp_path}}}}}\n"
    )
    done = run("check", file)
    assert done.stderr.count("warning") == 2 and "with 2 warnings" in done.stdout
    assert "'no-such-server'" in done.stderr and "'./no-such-script'" in done.stderr


def test_a_mounted_file_that_was_replaced_outside_is_not_read_as_it_was(tmp_path):
    for name in ("outside", "new", "inside"):
        (tmp_path / name).write_text("capacity: 1\nservices: {a: {emulate: {}}}")
    script = 'mount --bind outside inside && "$@" && mv new outside && echo replaced && "$@"'
    words = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "-", *SLOTWISE]
    done = subprocess.run([*words, "check", "inside"], cwd=tmp_path, capture_output=True, text=True)
    if "replaced" not in done.stdout:
        missing(f"a mount namespace: {done.stderr}")
    assert done.returncode == 2 and "mount its folder" in done.stderr
