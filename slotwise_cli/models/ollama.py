"""Reads Ollama's store: a manifest for each name and tag, whose layers are files in `blobs`."""

import re
from collections.abc import Container, Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field, TypeAdapter, ValidationError

from slotwise.errors import InputError
from slotwise.limits import check_name
from slotwise.weights.header import Header
from slotwise_cli.models.model import Model, Say, checked_header, left_out

_REGISTRY = "registry.ollama.ai"
_LONGEST_TEXT = 100_000  # in bytes. Linux takes 128 KiB in one variable of the environment
_FLAGS = {
    "temperature": "--temp",
    "num_predict": "--n-predict",
    "num_keep": "--keep",
    "typical_p": "--typical",
    "mirostat_eta": "--mirostat-lr",
    "mirostat_tau": "--mirostat-ent",
    **{
        key: f"--{key.replace('_', '-')}"
        for key in (
            *("top_k", "top_p", "min_p", "seed", "mirostat", "repeat_last_n"),
            *("repeat_penalty", "presence_penalty", "frequency_penalty"),
        )
    },
}
_ONLY_IN_OLLAMA = ("gptoss", "mllama")
_CHATML = (
    "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)
"""What llama-server uses for a model that has no template."""
_PARAMETERS = TypeAdapter(dict[str, Any])


class _Layer(BaseModel):
    media_type: str = Field(alias="mediaType")
    digest: str = Field(pattern=r"^sha256[:-][0-9a-f]{64}$")


class _Manifest(BaseModel):
    layers: list[_Layer] | None = None


def models_in(manifests: Iterable[tuple[str, str]], held: Container[str], say: Say) -> list[Model]:
    """Takes each manifest with the folder of its store. Tags with the same layers are one model.

    That has the name which it has `held`, so that a new tag does not restart it.
    """
    found, tags = dict[object, Model](), []
    for store, path in sorted(manifests):
        if len(place := Path(path).relative_to(store, "manifests").parts) == 4:
            tags.append((_names(*place), store, path))
    for names, store, path in sorted(tags, key=lambda tag: tag[0][0] not in held):
        name, *short = names
        try:
            layers = _layers(Path(store), Path(path))
            if (twin := found.get(same := (*layers.items(),))) is not None:
                found[same] = twin._replace(aliases=(*twin.aliases, *names))
            else:
                found[same] = _model(check_name(name), layers, say)._replace(aliases=(*short,))
        except ValidationError:
            say(left_out(f"Ollama's {name}", "its manifest or its parameters are damaged"))
        except (InputError, OSError, UnicodeError) as error:
            say(left_out(f"Ollama's {name}", error))
    return list(found.values())


def _names(host: str, namespace: str, model: str, tag: str) -> list[str]:
    """As `ollama list` shows it, and then as it may be typed."""
    prefix = (
        f"{host}/{namespace}/" if host != _REGISTRY else f"{namespace}/" * (namespace != "library")
    )
    return [f"{prefix}{model}:{tag}", *[f"{prefix}{model}"] * (tag == "latest")]


def _layers(store: Path, manifest: Path) -> dict[str, tuple[Path, ...]]:
    """The blobs of each kind, such as `model` or `system`."""
    layers: dict[str, tuple[Path, ...]] = {}
    for layer in _Manifest.model_validate_json(manifest.read_bytes()).layers or ():
        kind = layer.media_type.removeprefix("application/vnd.ollama.image.")
        layers[kind] = (*layers.get(kind, ()), store / "blobs" / layer.digest.replace(":", "-"))
    return layers


def _model(name: str, layers: Mapping[str, tuple[Path, ...]], say: Say) -> Model:
    if "model" not in layers:
        raise InputError("it has no GGUF file, as a model in the cloud has none")
    header = checked_header(path := layers["model"][0])
    has_senses = any(tensor.startswith(("v.", "a.", "mm.")) for tensor in header.tensors)
    if has_senses or header.architecture in _ONLY_IN_OLLAMA:
        raise InputError("its file is laid out for Ollama alone; get it as a GGUF for llama.cpp")
    projector = next(iter(layers.get("projector", ())), None)
    model = Model(name, path, header, projector, layers.get("adapter", ()))
    if missing := next((file for file in model.files if not file.is_file()), None):
        raise InputError(f"its blob {missing.name} is missing")

    lost: list[str] = []
    if "params" in layers:
        model = _with_parameters(
            model, _PARAMETERS.validate_json(layers["params"][0].read_bytes()), lost
        )
    if "system" in layers and (system := layers["system"][0].read_text("utf-8")):
        if template := _template_with(system, header):
            model = model._replace(
                keys={**model.keys, "env": {"LLAMA_ARG_CHAT_TEMPLATE": template}}
            )
        else:
            lost.append("its SYSTEM prompt, for which its chat template has no place")
    if "template" in layers and model.job == "generate":
        has_own = header.keys.get("tokenizer.chat_template")
        instead = "the GGUF file's own" if has_own else "ChatML, since the GGUF file has none,"
        lost.append(f"its TEMPLATE, so {instead} is used")
    lost += ["its MESSAGE lines"] * ("messages" in layers)
    if lost:
        say(f"Ollama's {name} is served without {'; and without '.join(lost)}")
    return model


def _with_parameters(model: Model, parameters: Mapping[str, Any], lost: list[str]) -> Model:
    """They are defaults, which a request may override."""
    for key, value in parameters.items():
        if key in _FLAGS and type(value) in (int, float):
            model = model._replace(flags=(*model.flags, _FLAGS[key], str(value)))
        elif key == "num_ctx" and type(value) is int and value > 0:
            model = model._replace(context=value)
        elif key == "stop" and isinstance(value, list) and "${" not in str(value):
            # The second is the key of Anthropic's API.
            default = {key: [str(each) for each in value] for key in ("stop", "stop_sequences")}
            model = model._replace(keys={**model.keys, "params": {"default": default}})
        else:
            lost.append(f"its PARAMETER {key[:40]!r}")
    return model


def _template_with(system: str, header: Header) -> str | None:
    """The model's chat template, made to add the system prompt unless a request has its own."""
    own = str(header.keys.get("tokenizer.chat_template") or _CHATML)
    # No text of a download may be taken for a variable, which could be a secret.
    text = re.sub(r'[\\"]', r"\\\g<0>", system).replace("${", '$" ~ "{')
    first = f'{{"role": "system", "content": "{text}"}}'
    template = (
        '{%- if not messages or messages[0].role not in ["system", "developer"] -%}'
        f"{{%- set messages = [{first}] + messages -%}}{{%- endif %}}{own}"
    )
    refuses = "raise_exception" in own and not re.search(r"""==\s*['"]system""", own)
    is_unfit = "${" in own or "\0" in template or len(template.encode()) > _LONGEST_TEXT
    return None if refuses or is_unfit else template
