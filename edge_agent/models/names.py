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
    counts: bool = True
    """False for a question of the agent's own. If that may not start it either, it is passive."""


class Names:
    def __init__(self, directory: Directory, choices: Mapping[str, Sequence[str]]) -> None:
        self.directory, self._models = directory, dict[str, Model]()
        self.choices = {name: [*filter(None, map(self._make, of))] for name, of in choices.items()}

    def model(self, word: str) -> Model | None:
        """None for a choice, and for a word that is not known."""
        return None if word in self.choices else self._models.get(word) or self._make(word)

    def _make(self, word: str) -> Model | None:
        """Each is made at its first use, since there may be thousands."""
        if (name := self.directory.models.get(word)) is None:
            return None
        keys, preset = self.directory.listed[name].model_keys, self.directory.presets.get(word)
        params = keys.params if preset is None else keys.params.then(preset)
        heard_as = None if preset is None else name
        is_plain = not (params or keys.heartbeat or heard_as)
        model = self._models[word] = Model(word, name, heard_as, params, keys.heartbeat, is_plain)
        return model

    def behind(self, word: str) -> list[Model]:
        """Empty if it is not known."""
        return [model] if (model := self.model(word)) else self.choices.get(word, [])

    def known(self, word: str) -> list[Model]:
        """Raises Refusal."""
        if not (models := self.behind(word)):
            raise unknown_service(word)
        return models
