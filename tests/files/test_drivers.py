"""The flat keys of a service choose the type of its driver's settings."""

import pytest

from slotwise.config.drivers import AlwaysThere, Container, Emulate, Outside, Process
from slotwise.config.service import ServiceConfig

URL = "http://127.0.0.1:9"


@pytest.mark.parametrize(
    ("keys", "settings"),
    [
        ({"command": "serve"}, Process(("serve",), None)),
        ({"command": "serve", "address": URL}, Process(("serve",), URL)),
        ({"address": URL, "start_command": "up"}, Outside(URL, ("up",))),
        ({"address": URL}, AlwaysThere(URL)),
        ({"container": {"image": "web", "port": 80}}, Container(image="web", port=80)),
        ({"emulate": {}}, Emulate()),
    ],
)
def test_the_keys_choose_the_driver(keys, settings):
    assert ServiceConfig(**keys).driver == settings
