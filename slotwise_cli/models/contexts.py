"""Chooses a model's context and slots, from its header and the memory that there is."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from slotwise.weights.memory import LEAST_CONTEXT, Setup, held_weights, memory_for
from slotwise_cli.models.model import Model

_CONVERSATIONS, _ENCODER_SLOTS = 2, 4
_LONGEST_INPUT = 8192  # to embed or rank. Such a model works beside another, which needs the room
_LONGEST_BATCH = 2048  # but in an encoder: each token of a batch takes a row of the vocabulary
_BESIDE_LAYERS = 0.25  # of a card that cannot hold a model's weights: what its context may take


class Plan(NamedTuple):
    setup: Setup
    memory: int
    """In bytes."""
    why_cut: str = ""


def plan_for(model: Model, asked: Setup, budget: int, *, on_card: bool) -> Plan:
    """What `asked` leaves at 0 is chosen: the longest context, and then a second conversation."""
    header, files = model.header, sum(file.stat().st_size for file in model.files)
    memory = partial(memory_for, header, files, on_card=on_card)
    trained = header.count("context_length") or LEAST_CONTEXT
    most = trained if model.job == "generate" else min(trained, _LONGEST_INPUT)
    if model.needs_one_batch and not header.is_encoder:
        most = min(most, _LONGEST_BATCH)
    if on_card and held_weights(header, files, on_card=True) > budget / (1 - _BESIDE_LAYERS):
        budget = memory(asked._replace(context=0, slots=1)) + int(_BESIDE_LAYERS * budget)

    def setup(context: int, slots: int) -> Setup:
        batch = context if model.needs_one_batch else asked.batch
        return asked._replace(
            context=context, slots=slots, batch=batch, embeds=model.job != "generate"
        )

    usual = _ENCODER_SLOTS if header.is_encoder else 1  # an encoder's slots take no memory
    for context in [asked.context] if asked.context else _lengths(most):
        if memory(chosen := setup(context, asked.slots or usual)) <= budget:
            break
    is_whole = bool(asked.context) or chosen.context == trained
    wants_two = is_whole and model.job == "generate" and not asked.slots
    if wants_two and memory(two := setup(chosen.context, _CONVERSATIONS)) <= budget:
        chosen = two
    if is_whole:
        return Plan(chosen, memory(chosen))
    if chosen.context == most:
        return Plan(chosen, memory(chosen), "to leave room for other models")
    return Plan(
        chosen, memory(chosen), f"since all would take {memory(setup(trained, usual)) / 1e9:.3g} GB"
    )


def _lengths(most: int) -> Iterator[int]:
    """Ever shorter, in coarse steps, so that a little more or less memory seldom changes one."""
    yield most
    for power in range(min(most, 2**40).bit_length(), 0, -1):
        yield from (n for n in (3 << power - 1, 1 << power) if LEAST_CONTEXT <= n < most)
