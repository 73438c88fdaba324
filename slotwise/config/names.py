"""Checks that each name in an edge file leads to one thing."""

from slotwise.config.document import Problems
from slotwise.config.edge_keys import EdgeConfig
from slotwise.errors import suggestion


def name_problems(config: EdgeConfig) -> Problems:
    words, hosts = {name: name for name in config.services}, dict[str, str]()
    owners_by_key = {"aliases": words, "presets": words, "hosts": hosts, "grpc_services": {}}
    for name, service in config.services.items():
        first, mark, number = name.rpartition("#")
        copied = config.services.get(first)
        if mark and number.isdigit() and copied and copied.max_copies:
            yield "services", name, f"that is what a copy of {first!r} is called"
        for key, owners in owners_by_key.items():
            for word in getattr(service, key):
                if owners.setdefault(word, name) != name:
                    yield "services", name, key, f"{word!r} already leads to {owners[word]!r}"

    def unknown(word: str, *where: str) -> Problems:
        if word not in words and not (config.peers or config.kubernetes):
            yield *where, f"there is no service called {word!r}{suggestion(word, words)}"
        if word in words and not config.services[words[word]].is_http:
            yield *where, f"{word!r} does not speak HTTP, so it cannot be a `model`"

    for name, members in config.choices.items():
        where = ("choices", name)
        if name in words:
            yield *where, f"{name!r} already leads to {words[name]!r}"
        if not members:
            yield *where, "should list the services to choose from"
        for word in members:
            if word in config.choices:
                yield *where, f"{word!r} is a choice itself; list its services"
            yield from unknown(word, *where)
    if config.default_model is not None and config.default_model not in config.choices:
        yield from unknown(config.default_model, "default_model")
    may_come_later = config.peers or config.finds_services
    for name, client in config.clients.items():
        for word in client.services:
            if word not in words and word not in config.choices and not may_come_later:
                message = f"there is no service called {word!r}{suggestion(word, words)}"
                yield "clients", name, "services", message
            elif word in words and word in config.services[words[word]].presets:
                advice = f"a key is allowed a whole service, so name {words[word]!r}"
                yield "clients", name, "services", f"{word!r} is a preset; {advice}"
