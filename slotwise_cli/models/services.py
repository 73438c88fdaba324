"""The keys of each found model's service."""

import platform
import shlex
from collections.abc import Sequence
from typing import Any, NamedTuple

from slotwise.config.json_values import Bare, merged
from slotwise.config.llama_server import count_of, settings_in, setup_of
from slotwise.config.values import MEGABYTE
from slotwise.weights.memory import CONTEXT_STEP, Setup
from slotwise_cli.models.contexts import Plan, plan_for
from slotwise_cli.models.devices import Devices
from slotwise_cli.models.machine import Machine
from slotwise_cli.models.model import Model, Say

HOW_TO_CHANGE = "`context` among its keys in `services` changes that"
USUAL_KEYS = {"ready": "/health", "passive_paths": ["/health", "/metrics"], "start_timeout": "10m"}
_NOT_FITTED = {"LLAMA_ARG_FIT": "off"}  # with no GPU it would change nothing, and slows a start
_NOT_MAPPED = {"LLAMA_ARG_MMAP": "off", "LLAMA_ARG_LOAD_MODE": "none"}  # older builds, and newer
_UNQUANTISED, _Q8_0 = (None, 0, 1, 32), 7  # as `general.file_type`


class Wishes(NamedTuple):
    """What the edge file says of a found model."""

    context: int = 0
    args: str = ""
    pinned: bool = False
    keeps_prompts: bool = True


class Writer:
    def __init__(self, server: str, machine: Machine, devices: Devices, say: Say) -> None:
        self._machine, self._devices, self._say = machine, devices, say
        self._budgets = dict(devices.budgets)  # less what the pinned models take
        self.prefix = f"{shlex.quote(server)} --host 127.0.0.1 --port ${{PORT}}"
        """How every command begins."""
        if not devices.on_card:  # or else each server's cache of old prompts would grow to 8 GB
            self.prefix += " --cache-ram 0"
        self.prefix = " ".join([self.prefix, *machine.flags_for(devices.chosen)])

    def services(self, models: Sequence[tuple[Model, Wishes]]) -> dict[str, dict[str, Any]]:
        """The pinned models share the memory evenly with each other and with the rest."""
        pins, plans = [each for each in models if each[1].pinned], {}
        sharers = len(pins) + (len(pins) < len(models))
        for number, (model, wishes) in enumerate(pins):
            roomiest = max(self._budgets, key=self._budgets.__getitem__)
            share = min(self._budgets[roomiest], sum(self._budgets.values()) // (sharers - number))
            plans[model.name] = plan = self._plan(model, wishes, share)
            self._budgets[roomiest] = max(self._budgets[roomiest] - plan.memory, 0)
        return {
            model.name: self._keys(model, wishes, plans.get(model.name)) for model, wishes in models
        }

    def _plan(self, model: Model, wishes: Wishes, budget: int) -> Plan:
        settings = settings_in([word.strip("'\"") for word in wishes.args.split()])
        trained = model.header.count("context_length") * ("CTX_SIZE" in settings)  # for a size of 0
        slots, given = count_of(settings, "N_PARALLEL"), setup_of(settings, trained)
        asked = given._replace(
            context=given.context or wishes.context or model.context, slots=slots
        )
        if given.context and not slots:
            asked = asked._replace(slots=1)
        return plan_for(model, asked, budget, on_card=self._devices.on_card)

    def _keys(self, model: Model, wishes: Wishes, plan: Plan | None) -> dict[str, Any]:
        largest, total = max(self._budgets.values()), sum(self._budgets.values())
        plan, size = plan or self._plan(model, wishes, largest), {}
        if plan.memory > largest < total and self._devices.chosen:  # it spans the cards
            plan = self._plan(model, wishes, total)
            share = min(plan.memory / total, 1) / MEGABYTE
            size = {d: f"{max(share * each, 1):.0f}MB" for d, each in self._budgets.items()}
        setup, trained = plan.setup, model.header.count("context_length")
        self._tell_of(model, plan, trained)
        alias = ["--alias", model.name] * ("," not in model.name)  # at which it would be split
        flags = ["--model", str(model.path), *alias, *_flags(model, setup)]
        env = self._machine.env_for(self._devices.chosen)
        if not self._machine.has_gpu:
            env |= _NOT_FITTED
            env |= _NOT_MAPPED if plan.memory <= largest and _may_be_repacked(model) else {}
        keeps = (
            wishes.keeps_prompts and model.job == "generate" and "--slot-save" not in wishes.args
        )
        words = self.prefix, shlex.join(flags), '--slot-save-path "${PROMPTS}"' * keeps, wishes.args
        keys = {
            "command": " ".join(filter(None, words)),
            "keep_prompts": keeps and Bare("true"),
            "max_concurrency": Bare(setup.slots),
            "metadata": {"context_length": Bare(min(setup.context, trained or setup.context))},
            "aliases": list(model.aliases),
            "size": size,
            "env": env,
        }
        return dict(merged({key: value for key, value in keys.items() if value}, dict(model.keys)))

    def _tell_of(self, model: Model, plan: Plan, trained: int) -> None:
        name, context = model.name, plan.setup.context
        if plan.why_cut:
            self._say(
                f"{name} has {context:,} tokens of context, of the {trained:,} that it was trained "
                f"for, {plan.why_cut}; {HOW_TO_CHANGE}"
            )
        elif context > trained > 0:
            self._say(f"{name} was trained for {trained:,} tokens, and llama-server gives no more")


def _flags(model: Model, setup: Setup) -> list[str]:
    """No flag says how many layers go on a card, so that llama.cpp fits them itself."""
    each = -(-setup.context // CONTEXT_STEP) * CONTEXT_STEP
    flags = ["--parallel", str(setup.slots), "--ctx-size", str(each * setup.slots), *model.flags]
    flags += [word for adapter in model.adapters for word in ("--lora", str(adapter))]
    if model.job == "generate":
        # At the default of 0.1, two agents whose prompts begin alike would take the same slot.
        flags += ["--slot-prompt-similarity", "0.5"] * (setup.slots > 1)
        return flags + (["--mmproj", str(model.projector)] if model.projector else [])
    if model.needs_one_batch:
        flags += ["--batch-size", str(setup.batch), "--ubatch-size", str(setup.batch)]
    if model.job == "rerank":
        return [*flags, "--reranking"]
    return [*flags, "--embeddings", *([] if model.pools else ["--pooling", "mean"])]


def _may_be_repacked(model: Model) -> bool:
    """llama.cpp copies such weights into a layout for the CPU, and a mapped file stays in RAM."""
    kind = model.header.keys.get("general.file_type")
    return kind not in _UNQUANTISED and (kind != _Q8_0 or platform.machine() != "x86_64")
