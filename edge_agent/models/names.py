"""What each word that a client may give as its `model` leads to."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from edge_agent.admission.directory import Directory, unknown_service
from slotwise.config.params import Params


class Model(NamedTuple):
    word: str
    service: str
    heard_as: str | None
    """The `model` that the service is given in place of the client's, or its `served_name`."""
    params: Params
    heartbeat: float | None
    is_plain: bool
    """Its body is sent as it comes."""
    loads: bool = True
    """Whether the request may start the service."""


class Names:
    def __init__(self, directory: Directory, choices: Mapping[str, Sequence[str]]) -> None:
        """The first to use a word has it: this edge, and then each peer."""
        self.directory = directory
        self.models: dict[str, Model] = {}
        for name, listed in (pair for edge in directory.edges for pair in edge.items()):
            keys, presets = directory.listed[name].model_keys, listed.model_keys.presets
            for word in (name, *listed.aliases, *presets):
                preset = presets.get(word)
                params = keys.params if preset is None else keys.params.then(preset)
                heard_as = None if word == name or word in listed.aliases else name
                is_plain = not (params or keys.heartbeat or heard_as)
                model = Model(word, name, heard_as, params, keys.heartbeat, is_plain)
                self.models.setdefault(word, model)
        self.choices = {
            name: [self.models[word] for word in words if word in self.models]
            for name, words in choices.items()
        }
        for name in choices:
            self.models.pop(name, None)

    def behind(self, word: str) -> list[Model]:
        """Empty if it is not known."""
        return [self.models[word]] if word in self.models else self.choices.get(word, [])

    def known(self, word: str) -> list[Model]:
        """Raises Refusal."""
        if not (models := self.behind(word)):
            raise unknown_service(word)
        return models
