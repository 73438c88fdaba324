"""`models` and `slotwise init`, on files that the gguf package wrote."""

import json
import os
import re
import sys
from urllib.error import HTTPError

import pytest

from slotwise import InputError
from slotwise.config.edge import load_edge
from slotwise_cli.edge_source import EdgeSource
from slotwise_cli.models import devices, machine
from slotwise_cli.models.edge_file import edge_file
from tests.harness.card import install_nvml, write_amd_cards, write_proc
from tests.harness.ggufs import LLAMA_8B, write
from tests.harness.programs import BACKEND, alive, fetch, run, run_json, wait_until

GIB = 2**30


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Makes a llama-server that lists these devices, on a machine with 16 GB and no GPU yet."""
    write_amd_cards(monkeypatch, tmp_path, [])
    install_nvml(monkeypatch, [])
    write_proc(monkeypatch, tmp_path / "proc", 16_000)

    def listing(**mebibytes):
        machine.machine_of.cache_clear(), devices._room_of.cache_clear()
        lines = (f"echo '  {name}: A GPU ({n} MiB, 1 MiB free)'" for name, n in mebibytes.items())
        (path := tmp_path / "the server/llama-server").parent.mkdir(exist_ok=True)
        path.write_text("\n".join(["#!/bin/sh", "echo Available devices:", *lines]))
        path.chmod(0o755)
        return path

    return listing


@pytest.fixture
def init(tmp_path, server):
    """The configuration that `init` writes for tmp_path/m, which must be that of `models` too."""

    def configuration(**listed):
        source, file = EdgeSource(None, [tmp_path / "m"], server(**listed)), tmp_path / "edge.yaml"
        configuration.notes.clear()
        file.write_text(edge_file(source.document(), configuration.notes.append))
        written, live = load_edge(file, pytest.fail), source.load().config
        assert written.meter == live.meter and written.services.keys() == live.services.keys()
        for name, service in written.services.items():
            apart = {"vars", "cwd"}
            assert service.model_dump(exclude=apart) == live.services[name].model_dump(
                exclude=apart
            )
        return written

    configuration.notes = []
    return configuration


@pytest.fixture
def load(tmp_path, server):
    """Loads an edge file for tmp_path/m with these further lines."""

    def loaded(text="", **listed):
        server(**listed)
        (file := tmp_path / "edge.yaml").write_text(
            f"models: {{folders: m, server: the server}}\n{text}"
        )
        return EdgeSource(file).load()

    return loaded


def nvidia(tmp_path, monkeypatch, *megabytes):
    folders = [tmp_path / f"card-{number}" for number in range(len(megabytes))]
    for folder, total in zip(folders, megabytes, strict=True):
        folder.mkdir(exist_ok=True)
        (folder / "total").write_text(str(total))
    install_nvml(monkeypatch, folders)
    return folders


def flags(service):
    words = [os.path.basename(word) for word in service.command]
    at = words.index("--model")
    return re.sub(r" --slot-\S+ \S+", "", " ".join([words[at + 1], *words[at + 4 :]]))  # no alias


def shape(service):
    """The context of each slot, and the slots."""
    context, slots = int(service.metadata["context_length"]), service.max_concurrency
    assert f"--parallel {slots} --ctx-size {context * slots}" in flags(service)
    return context, slots


def test_each_kind_of_model_is_told_by_its_header(init, tmp_path):
    encoder, models = {"{}.attention.causal": False, "{}.context_length": 512}, tmp_path / "m"
    long = {"{}.context_length": 32768}
    write(models / "deep/split.gguf", parts=3, keys={"{}.context_length": 4096})
    write(models / "a.gguf", "bert", keys=encoder)
    write(models / "b.gguf", "qwen3", keys=long | {"{}.pooling_type": 3})
    write(models / "c.gguf", "bert", keys=encoder, tensor="cls.output.weight", parts=2)
    write(models / "d.gguf", "qwen3", keys=long | {"{}.pooling_type": 4})
    config, batch = init(), "--batch-size {0} --ubatch-size {0}".format
    assert {name: flags(service) for name, service in config.services.items()} == {
        "split": "split-00001-of-00003.gguf --parallel 2 --ctx-size 8192",
        "a": f"a.gguf --parallel 4 --ctx-size 2048 {batch(512)} --embeddings --pooling mean",
        "b": "b.gguf --parallel 1 --ctx-size 8192 --embeddings",
        "c": f"c-00001-of-00002.gguf --parallel 4 --ctx-size 2048 {batch(512)} --reranking",
        "d": f"d.gguf --parallel 1 --ctx-size 2048 {batch(2048)} --reranking",
    }
    for name, service in config.services.items():
        assert shape(service) and f"--alias {name} " in " ".join(service.command)
        assert service.keeps_prompts == (name == "split")
        assert not service.model_fields_set & {"size", "drain_timeout", "stop_timeout"}
    assert str(config.meter) == "ram" and [note[:2] for note in init.notes] == ["b ", "d "]


@pytest.mark.parametrize(
    ("ram", "expected"), [(64_000, (131072, 2)), (32_000, (131072, 1)), (16_000, (65536, 1))]
)
def test_a_context_is_as_trained_if_it_fits_and_a_cut_is_said(
    init, tmp_path, monkeypatch, ram, expected
):
    write_proc(monkeypatch, tmp_path / "proc", ram)
    write(tmp_path / "m/a.gguf", keys=LLAMA_8B, megabytes=4900)
    assert shape(init().services["a"]) == expected
    cut = "a has 65,536 tokens of context, of the 131,072 that it was trained for"
    assert [cut in note and "--ctx-size" in note for note in init.notes] == [True] * (ram == 16_000)


def test_on_a_card_of_8_gb_llama_cpp_is_left_to_fit_the_layers(init, tmp_path, monkeypatch):
    nvidia(tmp_path, monkeypatch, 8590)
    for name, megabytes in (("q4", 4900), ("q6", 6600), ("vast", 40_000)):
        write(tmp_path / f"m/{name}.gguf", keys=LLAMA_8B, megabytes=megabytes)
    config = init(CUDA0=8192)
    contexts = {name: shape(each)[0] for name, each in config.services.items()}
    assert contexts == {"q4": 12288, "q6": 4096, "vast": 12288} and str(config.meter) == "nvidia:0"
    for service in config.services.values():
        assert "gpu-layers" not in " ".join(service.command) and not service.has_size


def test_two_cards_get_a_meter_each_and_a_large_model_spans_them(init, tmp_path, monkeypatch):
    nvidia(tmp_path, monkeypatch, 24_000, 24_000)
    for name, megabytes in (("small", 5000), ("large", 35_000), ("vast", 90_000)):
        write(tmp_path / f"m/{name}.gguf", keys=LLAMA_8B, megabytes=megabytes)
    config = init(CUDA0=22888, CUDA1=22888)
    small, large, vast = map(config.services.get, ("small", "large", "vast"))
    assert list(map(str, config.meters.values())) == ["nvidia:0", "nvidia:1"]
    assert small.env["CUDA_VISIBLE_DEVICES"] == "${DEVICE}" and not small.has_size
    assert 17_500 < large.size["0"] == large.size["1"] < vast.size["0"] < 23_000
    assert str(init().meter) == "ram" and "built for the CPU" in init.notes[0]


@pytest.mark.parametrize(
    ("listed", "device"),
    [
        ({"ROCm0": 16368, "ROCm1": 32000}, "ROCm0"),
        ({"Vulkan0": 17600, "Vulkan1": 16368}, "Vulkan1"),
    ],
)
def test_a_ryzens_graphics_beside_a_card_are_passed_over(
    init, tmp_path, monkeypatch, listed, device
):
    write_amd_cards(monkeypatch, tmp_path, [16368 * 2**20, 2 * GIB], inbuilt=[1])
    write(tmp_path / "m/a.gguf", keys=LLAMA_8B, megabytes=15_000)
    config = init(**listed)
    assert str(config.meter) == "amd:0" and not config.services["a"].has_size
    assert f"--device {device} " in " ".join(config.services["a"].command)


def test_a_gpu_that_shares_the_ram_has_the_context_that_the_ram_allows(init, tmp_path, monkeypatch):
    write_proc(monkeypatch, tmp_path / "proc", 128_000)
    write(tmp_path / "m/a.gguf", keys=LLAMA_8B, megabytes=40_000)
    write_amd_cards(monkeypatch, tmp_path, [4 * GIB], inbuilt=[0])  # with a GTT of 64 GiB
    config = init(ROCm0=65536)
    assert (str(config.meter), shape(config.services["a"])) == ("amd:0", (131072, 1))
    (nvidia(tmp_path, monkeypatch, 128_000)[0] / "mood").write_text("shares the RAM")
    config = init(CUDA0=122070)
    assert (str(config.meter), shape(config.services["a"])) == ("ram", (131072, 2))


def test_a_projector_goes_with_the_model_of_its_name_or_of_its_folder(init, tmp_path):
    models = (
        "gemma-3-4b-Q4_K_M",
        "gemma-3-1b-Q8_0",
        "own/Qwen2.5-VL-UD-Q4_K_XL",
        "own/Qwen2.5-VL.F16",
    )
    projectors = ("mmproj-gemma-3-4b-f16", "mmproj-F32", "own/mmproj-BF16", "own/mmproj-F16")
    for name in (*models, *projectors):
        write(tmp_path / f"m/{name}.gguf", "llama" if name in models else "clip")
    found = {name: flags(s).partition("--mmproj ")[2] for name, s in init().services.items()}
    assert found == {
        "gemma-3-4b-Q4_K_M": "mmproj-gemma-3-4b-f16.gguf",
        "gemma-3-1b-Q8_0": "",
        "Qwen2.5-VL-UD-Q4_K_XL": "mmproj-F16.gguf",
        "Qwen2.5-VL.F16": "mmproj-F16.gguf",
    }
    assert len(init.notes) == 1 and "mmproj-F32.gguf is left out" in init.notes[0]


def test_what_cannot_be_served_is_left_out_with_its_cause(init, tmp_path):
    models = tmp_path / "m"
    for name in ("good", "short", "${PORT}"):
        write(models / f"{name}.gguf", tensor="x")
    os.truncate(models / "short.gguf", 100)
    write(models / "picture.gguf", "flux")
    for name, lost in (("headless", 1), ("tailless", 2)):
        write(models / f"{name}.gguf", parts=2)
        (models / f"{name}-0000{lost}-of-00002.gguf").unlink()
    (models / "pointer.gguf").write_text("version https://git-lfs")
    (models / "dangling.gguf").symlink_to("nowhere")
    (models / "circle").symlink_to(".")
    assert list(init().services) == ["good"]
    causes = ("be written", "nowhere", "first part", "tokenizer", "not a GGUF", "short", "00002-of")
    said = [note.partition("is left out")[2] for note in init.notes]
    assert [sum(cause in each for each in said) for cause in causes] == [1] * len(said)


def test_a_projector_must_have_the_models_width_and_may_be_in_the_folder_above(init, tmp_path):
    for folder, width in (("stray", 896), ("nested/Q4_K_M", 4096), ("nested/Q8_0", 4096)):
        name = f"{folder}/{folder.replace('/', '-')}.gguf"
        write(tmp_path / "m" / name, keys={"{}.embedding_length": width, "{}.context_length": 8})
    for folder in ("stray", "nested"):
        write(
            tmp_path / f"m/{folder}/mmproj-F16.gguf",
            "clip",
            keys={"{}.vision.projection_dim": 4096},
        )
    found = {name: "--mmproj" in each.command for name, each in init().services.items()}
    assert found == {"stray": False, "nested-Q4_K_M": True, "nested-Q8_0": True}
    assert len(init.notes) == 1 and "stray/mmproj-F16.gguf is left out" in init.notes[0]


def test_drafts_are_no_models_and_a_second_link_is_a_second_name(init, tmp_path):
    for name in ("mtp-x", "dflash-x", "eagle3-x", "x"):
        write(tmp_path / f"m/{name}.gguf")
    write(tmp_path / "m/helper.gguf", "eagle3")
    (tmp_path / "m/chat.gguf").symlink_to("x.gguf")
    assert {name: each.aliases for name, each in init().services.items()} == {"x": ("chat",)}
    assert ["is a draft" in note for note in init.notes] == [True] * 4


def test_a_file_that_is_being_written_waits_though_it_has_its_full_size(load, tmp_path):
    for name in ("copied", "fetched"):
        write(tmp_path / f"m/{name}.gguf")
    (control := tmp_path / "m/fetched.gguf.aria2").touch()
    with (tmp_path / "m/copied.gguf").open("r+b"):
        config, warnings, *_ = load()
    assert not config.services and sum("still being written" in each for each in warnings) == 2
    control.unlink()
    assert list(load().config.services) == ["copied", "fetched"]


def test_odd_names_stay_text_and_twins_are_told_apart(init, tmp_path):
    names = ["a/x", "b/x", "c/b/x", "1.10", "no", "two  words; $(touch z) #*", "ünï: [x]"]
    for name in names:
        write(tmp_path / f"m/{name}.gguf")
    services = init().services
    assert set(services) == {"a-x", "b-x", "b-x-2", *names[3:]}
    paths = {service.command[service.command.index("--model") + 1] for service in services.values()}
    assert paths == {f"{tmp_path}/m/{name}.gguf" for name in names}


def test_services_change_found_models_and_stand_beside_them(load, tmp_path):
    for name in ("pin", "own", "rest", "flagged", "shadowed"):
        write(tmp_path / f"m/{name}.gguf", keys=LLAMA_8B, megabytes=1000)
    (tmp_path / "m/link.gguf").symlink_to("own.gguf")
    config, warnings, *_ = load("""
defaults: {idle_timeout: 5m, start_timeout: 1m, args: --threads 2}
services:
  pin: {pinned: true}
  link: {context: 8192, args: [--temp, "0.6"], aliases: mine}
  flagged: {args: -c 2048 -np 4}
  shadowed: {command: "sleep ${PORT}"}
  rests: {pinned: true}
""")
    pin, own, rest, flagged, shadowed = map(
        config.services.pop, ("pin", "own", "rest", "flagged", "shadowed")
    )
    assert not config.services and shadowed.command[0] == "sleep"
    assert pin.pinned and (shape(pin), shape(rest)) == ((32768, 1), (49152, 1))
    assert shape(own) == (8192, 2) and own.command[-2:] == ("--temp", "0.6")
    assert own.aliases == ("link", "mine") and shape(flagged) == (512, 4)
    assert (rest.idle_timeout, rest.start_timeout, rest.command[-1]) == (300, 60, "2")
    said = "\n".join(warnings)
    assert "edge.yaml:9: services.rests: no model of that name" in said and "'rest'" in said
    assert "something else is called 'shadowed'" in said


def test_no_new_file_takes_a_name_and_nothing_that_goes_stops_the_rest(load, tmp_path):
    for name in ("m/a/chat", "m/b", "more/c"):
        write(tmp_path / f"{name}.gguf")
    load("choices: {any: [b, c], gone: c}\ndefault_model: gone\ndefaults: {max_concurrency: 1}")
    source = EdgeSource(tmp_path / "edge.yaml", [tmp_path / "m", tmp_path / "more"])
    before = source.load()
    assert before.config.default_model == "gone"
    write(tmp_path / "m/chat.gguf")
    (tmp_path / "more").rename(tmp_path / "unplugged")
    config, warnings, _, found = source.load(before, reads_file=False)
    paths = {name: str(each.path.relative_to(tmp_path)) for name, each in found.models.items()}
    assert paths == {"chat": "m/a/chat.gguf", "m-chat": "m/chat.gguf", "b": "m/b.gguf"}
    assert (config.choices, config.default_model) == ({"any": ("b",)}, None)
    assert (
        f"there is no folder {tmp_path}/more" in warnings
        and config.services["b"].max_concurrency == 1
    )


def test_a_name_in_hugging_faces_cache_leads_to_the_present_revision(load, tmp_path):
    repository = tmp_path / "m/models--maker--x"
    for name in ("1/x-Q4", "1/x-Q8", "2/x-Q4", "3/x-Q4"):
        write(repository / f"snapshots/{name}.gguf")
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text("2")
    found = {name: each.path.parent.name for name, each in load().found.models.items()}
    assert found == {"x-Q4": "2", "x-Q8": "1"}


def test_weights_that_a_cpu_would_hold_twice_are_not_mapped(load, tmp_path):
    for name, kind, megabytes in (("q4", 15, 4900), ("f16", 1, 4900), ("vast", 15, 40_000)):
        write(
            tmp_path / f"m/{name}.gguf",
            keys=LLAMA_8B | {"general.file_type": kind},
            megabytes=megabytes,
        )
    services = load("defaults: {args: --ctx-size 0}\nservices: {q4: {args: -t 1}}").config.services
    assert [name for name, each in services.items() if "LLAMA_ARG_MMAP" in each.env] == ["q4"]
    assert shape(services["f16"]) == (131072, 1)


def test_a_card_that_the_user_has_hidden_is_not_used(load, tmp_path, monkeypatch):
    nvidia(tmp_path, monkeypatch, 24_000, 24_000)
    write(tmp_path / "m/a.gguf")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "1")
    config = load(CUDA0=22888).config
    assert (str(config.meter), config.services["a"].env["CUDA_VISIBLE_DEVICES"]) == (
        "nvidia:1",
        "1",
    )


def test_the_files_own_capacity_or_meter_holds(load, tmp_path, monkeypatch):
    nvidia(tmp_path, monkeypatch, 8000, 48_000)
    write(tmp_path / "m/a.gguf", keys=LLAMA_8B, megabytes=4900)
    cards = {"CUDA0": 7629, "CUDA1": 45776}
    service = load("meter: nvidia:0", **cards).config.services["a"]
    assert service.env["CUDA_VISIBLE_DEVICES"] == "0" and shape(service) == (8192, 1)
    config = load("capacity: 1", **cards).config
    assert config.meter is None and not config.services["a"].env
    config = load("capacity: 8GB").config
    assert str(config.meter) == "ram" and shape(config.services["a"]) == (12288, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("services: {a: {context: long}}", r"edge.yaml:2: services.a.context: .*not 'long'"),
        ("services: {a: {pined: true}}", r"services.a.pined: unknown key.*pinned"),
        ("services: {b: {comand: x}}", r"services.b.comand: unknown key.*command"),
        ('services: {a: {args: "--x \'y"}}', "no closing quotation"),
        ("services: {a: {contxt: 5}}", "did you mean 'context'"),
        ("services: [a]", "services: should hold keys and values"),
        ("capacity: lots", "edge.yaml:2: capacity"),
    ],
)
def test_a_mistake_beside_models_is_named_with_its_line(load, tmp_path, text, message):
    write(tmp_path / "m/a.gguf")
    with pytest.raises(InputError, match=message):
        load(text)


def test_a_context_that_the_flags_no_longer_give_is_not_listed(init, tmp_path):
    write(tmp_path / "m/a.gguf", keys={"{}.context_length": 4096})
    init()
    (file := tmp_path / "edge.yaml").write_text(file.read_text().replace("size 8192", "size 1024"))
    assert shape(load_edge(file).services["a"]) == (512, 2)


def test_with_no_folder_it_looks_in_the_caches(tmp_path):
    env = {"HOME": str(tmp_path), "PATH": str(tmp_path)}
    assert "give --server" in run("init", env=env).stderr
    (tmp_path / "llama-server").symlink_to("/bin/true")
    done = run("init", env=env)
    assert (done.returncode, done.stdout) == (2, "") and "found no GGUF model in" in done.stderr

    write(tmp_path / ".cache/llama.cpp/a.gguf")
    write(tmp_path / ".lmstudio/models/maker/b-GGUF/b.gguf")
    write(blob := tmp_path / ".cache/huggingface/hub/models--maker--c/blobs/0f")
    for snapshot in (blob.parents[1] / "snapshots/1", blob.parents[1] / "snapshots/2"):
        snapshot.mkdir(parents=True)
        (snapshot / "c.gguf").symlink_to(blob)
    (tmp_path / "edge.yaml").write_text(run_json("init", env=env)["edge_file"])
    checked = run_json("check", tmp_path / "edge.yaml", env=env)
    assert (sorted(checked["services"]), checked["warnings"]) == (["a", "b", "c"], [])


def test_the_agent_follows_its_folder_and_leaves_its_file_unread(programs, tmp_path):
    (server := tmp_path / "llama-server").write_text(
        f'#!/bin/sh\n[ $1 = --list-devices ] || exec {sys.executable} -SE {BACKEND} "$4"'
    )
    server.chmod(0o755)
    (folder := tmp_path / "m").mkdir()
    agent = programs.agent({}, capacity="4GB", models={"folders": "m", "server": str(server)})
    agent.file.write_text("half: [edited")

    def listed():
        entries = json.loads(fetch(f"{agent.url}/v1/models"))["data"]
        return {each["id"]: each["context_length"] for each in entries}

    write(folder / "a.gguf", keys=LLAMA_8B)
    wait_until(lambda: listed() == {"a": 24576})
    first = agent.get("a")["pid"]
    write(tmp_path / "new.gguf", keys=LLAMA_8B).rename(folder / "a.gguf")
    write(folder / "b.gguf", keys={"{}.context_length": 512})
    wait_until(lambda: listed() == {"a": 24576, "b": 512} and not alive(first))
    second = agent.get("a")["pid"]
    (folder / "a.gguf").unlink()
    wait_until(lambda: listed() == {"b": 512} and not alive(second))
    with pytest.raises(HTTPError, match="404"):
        agent.get("a")
    assert agent.log.count("a has 24,576 tokens of context") == 1
