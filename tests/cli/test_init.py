"""`slotwise init`, on files that the gguf package wrote."""

import os

import gguf
import numpy as np
import pytest

from slotwise import InputError
from slotwise.config.edge import load_edge
from slotwise_cli.init.edge_file import edge_file
from slotwise_cli.init.gguf import read_header
from tests.harness.card import install_nvml, write_amd_cards
from tests.harness.programs import run, run_json


def write(path, kind="llama", *, keys=None, tensor="output.weight", parts=1, megabytes=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    out = gguf.GGUFWriter(path, kind, split_max_tensors=int(parts > 1))
    if kind not in ("clip", "flux"):
        out.add_tokenizer_model("llama")
        out.add_token_list(["a", "é"])
        out.add_token_scores([0.5, 1.0])
    for key, value in (keys or {}).items():
        out.add_key_value(key.format(kind), value, gguf.GGUFValueType.get_type(value))
    for name in [*(f"blk.{n}.weight" for n in range(parts - 1)), tensor]:
        out.add_tensor(name, np.ones((8, 32), np.float32))
    out.write_header_to_file()
    out.write_kv_data_to_file()
    out.write_tensors_to_file()
    out.close()
    if megabytes:
        os.truncate(path, megabytes * 10**6)


@pytest.fixture
def init(tmp_path, monkeypatch):
    """The configuration for the models in tmp_path/m, by a server that lists these devices."""
    write_amd_cards(monkeypatch, tmp_path, [])
    install_nvml(monkeypatch, [])

    def configuration(*devices):
        server = tmp_path / "the server"
        listed = "".join(f"echo '  {each}: A card (1 MiB, 1 MiB free)'\n" for each in devices)
        server.write_text(f"#!/bin/sh\necho Available devices:\n{listed}")
        server.chmod(0o755)
        file = tmp_path / "edge.yaml"
        file.write_text(edge_file([tmp_path / "m"], server, configuration.notes.append))
        return load_edge(file, pytest.fail)

    configuration.notes = []
    return configuration


def flags(service):
    words = service.command
    return " ".join(os.path.basename(word) for word in words[words.index("--model") + 1 :])


def test_each_kind_of_model_is_told_by_its_header(init, tmp_path):
    encoder, models = {"{}.attention.causal": False, "{}.context_length": 512}, tmp_path / "m"
    write(models / "plain.gguf", keys={"{}.context_length": 131072})
    write(models / "deep/split.gguf", parts=3, keys={"{}.context_length": 4096})
    write(models / "a.gguf", "bert", keys=encoder)
    write(models / "b.gguf", "qwen3", keys={"{}.pooling_type": 3})
    write(models / "c.gguf", "bert", keys=encoder, tensor="cls.output.weight", parts=2)
    write(models / "d.gguf", "qwen3", keys={"{}.pooling_type": 4})
    config = init()
    assert {name: flags(service) for name, service in config.services.items()} == {
        "plain": "plain.gguf --parallel 1 --ctx-size 16384",
        "split": "split-00001-of-00003.gguf --parallel 1 --ctx-size 4096",
        "a": "a.gguf --parallel 4 --ctx-size 2048 --ubatch-size 512 --embeddings --pooling mean",
        "b": "b.gguf --parallel 1 --ctx-size 2048 --ubatch-size 2048 --embeddings",
        "c": "c-00001-of-00002.gguf --parallel 4 --ctx-size 2048 --ubatch-size 512 --reranking",
        "d": "d.gguf --parallel 1 --ctx-size 2048 --ubatch-size 2048 --reranking",
    }
    for service in config.services.values():
        assert f"--parallel {service.max_concurrency} " in flags(service)
        assert not service.model_fields_set & {"size", "drain_timeout", "stop_timeout"}
    assert (str(config.meter), init.notes) == ("ram", [])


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
    for cause, note in zip(causes, init.notes, strict=True):
        assert cause in note.partition("is left out")[2]


def test_a_header_cut_anywhere_is_refused(tmp_path):
    write(path := tmp_path / "a.gguf")
    for size in reversed(range(path.stat().st_size - 8 * 32 * 4 - 32)):
        os.truncate(path, size)
        with pytest.raises(InputError):
            read_header(path)


def test_odd_names_stay_text_and_twins_are_told_apart(init, tmp_path):
    names = ["a/x", "b/x", "c/b/x", "1.10", "no", "two  words; $(touch z) #*", "ünï: [x]"]
    for name in names:
        write(tmp_path / f"m/{name}.gguf")
    services = init().services
    assert set(services) == {"a-x", "b-x", "b-x-2", *names[3:]}
    paths = {service.command[service.command.index("--model") + 1] for service in services.values()}
    assert paths == {f"{tmp_path}/m/{name}.gguf" for name in names}


def test_two_cards_get_a_meter_each_and_a_large_model_spans_them(init, tmp_path, monkeypatch):
    (tmp_path / "total").write_text("4000")
    install_nvml(monkeypatch, [tmp_path, tmp_path])
    for name, megabytes in (("small", 1000), ("large", 5000), ("vast", 9000)):
        write(tmp_path / f"m/{name}.gguf", megabytes=megabytes)
    config = init("CUDA0", "CUDA1")
    small, large, vast = map(config.services.get, ("small", "large", "vast"))
    assert list(map(str, config.meters.values())) == ["nvidia:0", "nvidia:1"]
    assert small.env["CUDA_VISIBLE_DEVICES"] == "${DEVICE}" and not small.has_size
    assert (large.size, vast.size) == ({"0": 2500, "1": 2500}, {"0": 3200, "1": 3200})
    assert "--n-gpu-layers" in large.command and "--n-gpu-layers" not in vast.command
    assert str(init().meter) == "ram" and "built for the CPU" in init.notes[0]


def test_a_processors_own_graphics_are_no_card(init, tmp_path, monkeypatch):
    write_amd_cards(monkeypatch, tmp_path, [512 * 10**6, 16 * 10**9])
    write(tmp_path / "m/a.gguf")
    config = init("ROCm0", "ROCm1")
    assert {device: str(meter) for device, meter in config.meters.items()} == {"1": "amd:1"}
    assert config.services["a"].env == {"HIP_VISIBLE_DEVICES": "${DEVICE}"}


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
