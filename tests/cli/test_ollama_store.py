"""Ollama's store, written here in its layout. tests/real has one that Ollama made."""

import hashlib
import json

from slotwise_cli.models import ollama
from slotwise_cli.models.survey import survey_of
from tests.harness.ggufs import write


def add(store, name, **layers):
    def layer(kind, content):
        digest = hashlib.sha256(content).hexdigest()
        (store / "blobs" / f"sha256-{digest}").write_bytes(content)
        return {"mediaType": f"application/vnd.ollama.image.{kind}", "digest": f"sha256:{digest}"}

    (store / "blobs").mkdir(parents=True, exist_ok=True)
    (manifest := store / "manifests" / name).parent.mkdir(parents=True, exist_ok=True)
    manifest.write_text(json.dumps({"layers": [layer(*each) for each in layers.items()]}))
    return manifest


def read(folder):
    notes = []
    models = ollama.models_in(survey_of([folder]).manifests, (), notes.append)
    return {each.name: each for each in models}, "\n".join(notes)


def test_names_tags_and_parameters_are_carried_over_and_the_rest_is_said(tmp_path):
    store, weights = tmp_path / "models", write(tmp_path / "x").read_bytes()
    for name in ("library/a/3b", "library/a/latest"):
        add(store, f"registry.ollama.ai/{name}", model=weights)
    parameters = {"temperature": 0.2, "num_ctx": 512, "stop": ["User:"], "num_gpu": 3}
    more = {"params": json.dumps(parameters).encode(), "template": b"{{ .Prompt }}"}
    add(store, "hf.co/me/b/Q4", model=weights, system=b"Say ${env.HOME}", messages=b"[]", **more)
    models, said = read(tmp_path)
    assert {name: each.aliases for name, each in models.items()} == {
        "a:3b": ("a:latest", "a"),
        "hf.co/me/b:Q4": (),
    }
    b = models["hf.co/me/b:Q4"]
    assert (b.flags, b.context, b.keys["params"]) == (
        ("--temp", "0.2"),
        512,
        {"default": {"stop": ["User:"], "stop_sequences": ["User:"]}},
    )
    assert (
        "Say $" in (template := b.keys["env"]["LLAMA_ARG_CHAT_TEMPLATE"]) and "${" not in template
    )
    assert all(word in said for word in ("'num_gpu'", "TEMPLATE, so ChatML", "MESSAGE"))
    assert "a:3b" not in said


def test_what_only_ollama_could_serve_is_left_out_with_its_cause(tmp_path):
    store, library = tmp_path / "models", "registry.ollama.ai/library"
    add(store, f"{library}/cloud/latest")
    seeing = write(tmp_path / "x", tensor="v.patch_embedding.weight")
    add(store, f"{library}/seeing/latest", model=seeing.read_bytes())
    add(store, f"{library}/torn/latest").write_text('{"layers": [{"med')
    outside = {"mediaType": "application/vnd.ollama.image.system", "digest": "../../x"}
    add(store, f"{library}/astray/latest").write_text(json.dumps({"layers": [outside]}))
    models, said = read(store)
    assert not models and said.count("are damaged") == 2
    assert "cloud:latest is left out: it has no GGUF" in said and "for Ollama alone" in said
