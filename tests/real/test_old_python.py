"""Debian 12's Python 3.11.2, whose possessive quantifiers have faults."""

from tests.harness.docker import docker
from tests.harness.programs import ROOT

FIND = """
from edge_agent.front.model_field import JsonFinder
body = rb'{"a": [{"model": "no"}, "\\"x"], "model": "chat", "input": "Hello"}'
for cut in range(len(body)):
    finder = JsonFinder()
    finder.feed(body[:cut])
    finder.feed(body[cut:])
    print(finder.model())
"""


def test_a_bodys_model_is_found(python_image):
    flags = ("--rm", "--network=none", f"--volume={ROOT}:/source:ro", "--workdir=/source")
    assert set(docker("run", *flags, python_image, "python3", "-c", FIND).split()) == {"chat"}
