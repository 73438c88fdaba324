"""Turns labelled workloads into an edge's services, so that one's mistake harms no other."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from edge_agent.kubernetes.objects import AppService, Declared, Subject
from slotwise.config.document import Document
from slotwise.config.edge import EdgeConfig, read_edge
from slotwise.config.kubernetes import ANNOTATION_KEYS, SERVICE_ANNOTATION
from slotwise.config.service import ServiceConfig
from slotwise.config.values import Address
from slotwise.daemon.ports import listen
from slotwise.errors import InputError, SlotwiseError, suggestion

_LONGEST_ANNOTATION = 20_000


class Candidate(NamedTuple):
    declared: Declared
    needs_a_port: bool
    """One of the app's own Services is to lead to it, whatever Host its clients send."""


class Admitted(NamedTuple):
    config: EdgeConfig
    in_force: Mapping[Subject, Candidate]
    problems: Mapping[Subject, str]


def candidates(
    workloads: Iterable[Declared], services: Iterable[AppService], namespaces: Sequence[str]
) -> list[Candidate]:
    """In the order of the `namespaces`, and then the oldest first."""
    led = {(each.subject.namespace, each.workload) for each in services if not each.has_selector}
    ordered = sorted(
        workloads, key=lambda w: (namespaces.index(w.subject.namespace), w.created, w.subject)
    )
    return [Candidate(each, each.subject[1:3] in led) for each in ordered]


def admit(
    document: Document, edge: EdgeConfig, offered: list[Candidate], before: Admitted | None
) -> Admitted:
    """The edge file with as many of the workloads as go with it. It takes long, so use a thread.

    `edge` is the file alone. Of two that clash, the one that has changed gives way. A workload
    that has become wrong keeps the keys that it had `before`.
    """
    last = before.in_force if before else {}
    same = [each for each in offered if last.get(each.declared.subject) == each]
    changed = [each for each in offered if last.get(each.declared.subject) != each]
    names = {each.declared.subject.name for each in offered}
    changed.sort(key=lambda each: _takes_a_name(each.declared, names))
    held = before.config.services.values() if before else ()
    trial = _Trial(document, edge.listen.host, {each.listen.port for each in held if each.listen})
    trial.add(same)
    trial.add([last[c.declared.subject] for c in changed if c.declared.subject in last])
    trial.add(changed)
    for subject in trial.problems:
        kept = subject in trial.in_force
        trial.problems[subject] += "; its last good keys stay" if kept else "; it is left alone"
    return Admitted(trial.config, trial.in_force, trial.problems)


def unused_keys(document: Document, edge: EdgeConfig, offered: list[Candidate]) -> list[str]:
    """A warning for each workload that the file names and the pool lacks. `edge` is the file."""
    names = [each.declared.subject.name for each in offered]
    missing = (n for n, each in edge.services.items() if each.workload and n not in names)
    why = "the pool has no workload of this name yet"
    return [str(document.error(("services", n), why + suggestion(n, names))) for n in missing]


def _takes_a_name(declared: Declared, names: set[str]) -> bool:
    """Whether it has another workload's name as an alias or a preset."""
    with suppress(InputError):
        own = ServiceConfig.model_validate(_annotated(declared.annotation))
        return not (names - {declared.subject.name}).isdisjoint((*own.aliases, *own.presets))
    return False


class _Trial:
    def __init__(self, document: Document, host: str, open_ports: set[int]) -> None:
        self._document, self._host, self._open_ports = document, host, open_ports
        self._keys: dict[str, dict[str, Any]] = {}
        self.config = read_edge(document, None, {})
        self.in_force: dict[Subject, Candidate] = {}
        self.problems: dict[Subject, str] = {}

    def add(self, group: list[Candidate]) -> None:
        """All at once, or else by halves, until each one at fault stands alone."""
        try:
            if group:
                self._add_all(group)
        except SlotwiseError as error:
            if len(group) == 1:
                self.problems[group[0].declared.subject] = _without_place(error, self._document)
            else:
                self.add(group[: len(group) // 2])
                self.add(group[len(group) // 2 :])

    def _add_all(self, group: list[Candidate]) -> None:
        keys = dict(self._keys)
        for each in group:
            workload = each.declared.workload
            if (other := keys.get(workload.name, {}).get("workload", workload)) != workload:
                raise InputError(f"{other} is the service of that name already")
            keys[workload.name] = self._keys_of(each)
        config = read_edge(self._document, None, keys)
        for each in group:
            self._check(each.declared, config.services[each.declared.subject.name])
        self._keys, self.config = keys, config
        self.in_force |= {each.declared.subject: each for each in group}

    def _keys_of(self, candidate: Candidate) -> dict[str, Any]:
        declared = candidate.declared
        if not declared.amount:
            assert self.config.kubernetes is not None
            raise InputError(f"its pods request no {self.config.kubernetes.resource}")
        keys = {"listen": str(Address(self._host, 0))} if candidate.needs_a_port else {}
        found = {"workload": declared.workload, "size": declared.amount}
        return keys | _annotated(declared.annotation) | found

    def _check(self, declared: Declared, service: ServiceConfig) -> None:
        if not (declared.ports or service.port):
            raise InputError("its pods list no containerPort; add one, or give it a `port`")
        if service.listen and service.listen.port not in (0, *self._open_ports):
            listen(service.listen)[0].close()


def _annotated(text: str) -> dict[str, Any]:
    """Raises InputError."""
    if len(text) > _LONGEST_ANNOTATION:
        raise InputError(f"{SERVICE_ANNOTATION} is over {_LONGEST_ANNOTATION:,} characters long")
    if text.strip() in ("", "{}"):
        return {}
    with suppress(yaml.YAMLError):  # which the document reports, with its line
        if any(isinstance(token, yaml.AliasToken) for token in yaml.scan(text)):
            raise InputError(f"{SERVICE_ANNOTATION} may not repeat a value with YAML's *")
    document = Document(Path(SERVICE_ANNOTATION), text)
    for key, value in document.data.items():
        if key not in ANNOTATION_KEYS:
            why = f"unknown key{suggestion(key, ANNOTATION_KEYS)}"
            if key in ServiceConfig.model_fields:
                why = "an annotation has only keys of placing and routing"
            raise document.error((key,), why)
        if "${" in str(value):  # which could read the agent's environment
            raise document.error((key,), "an annotation may hold no variable")
    document.validate(ServiceConfig, document.data)
    return document.data


def _without_place(error: SlotwiseError, document: Document) -> str:
    """The agent's file and line mean nothing to the workload's owner."""
    place, _, rest = str(error).partition(": ")
    return rest if place.rpartition(":")[0] == str(document.path) else str(error)
