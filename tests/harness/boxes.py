"""Agents that share, each in a process of its own, and a client that keeps its cookies."""

import http.client
import json
import signal
from contextlib import closing
from types import SimpleNamespace

from benchmarks.ports import free_port
from tests.harness.cable import Cable
from tests.harness.programs import PATIENCE, fetch, wait_until, write_edge


class Boxes:
    """They are called box-0 and so on. Those in `cabled` are called through a cable each."""

    def __init__(self, programs, *each, cabled=(), trees=None, **keys):
        self._programs, self._keys, self._trees = programs, keys, trees or {}
        self.services, self.ports = list(each), [free_port() for _ in each]
        self.controller = programs.controller()
        self.cables = {number: Cable(self.ports[number]) for number in cabled}
        self.agents = {}
        self.start(*range(len(each)))

    def __getitem__(self, number):
        return self.agents[number]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for cable in self.cables.values():
            cable.close()

    def _write(self, number):
        urls = [
            self.cables[other].url if other in self.cables else f"http://127.0.0.1:{port}"
            for other, port in enumerate(self.ports)
            if other != number
        ]
        own = {"name": f"box-{number}", "listen": f"127.0.0.1:{self.ports[number]}", "peers": urls}
        own["controllers"] = [self.controller.address]
        file = self._programs.folder / f"box-{number}.yaml"
        return write_edge(file, self.services[number], **own | self._keys)

    def start(self, *numbers, wait=True):
        for number in numbers:
            arguments = ("agent", self._write(number), "--log-format=json")
            self.agents[number] = self._programs.start(*arguments, **self._trees.get(number, {}))
        for number in numbers if wait else ():
            self.agents[number].ready("agent")
        if wait:
            self.wait_until_whole()

    def wait_until_whole(self):
        living = [agent for agent in self.agents.values() if agent.process.poll() is None]
        for agent in living:
            wait_until(lambda agent=agent: agent.metric("slotwise_peer_up") == len(living) - 1)

    def reload(self, number):
        agent, before = self.agents[number], len(self.agents[number].events("reloaded"))
        self._write(number)
        agent.signal(signal.SIGHUP)
        agent.event("reloaded", before + 1)

    def order(self, number, path):
        return json.loads(fetch(f"{self[number].admin}{path}", b""))

    def placed(self, service):
        listing = [n for n, agent in self.agents.items() if service in self.services[n]]
        living = [n for n in listing if self[n].process.poll() is None]
        return [n for n in living if self[n].metric("slotwise_placed", service=service)]

    def ask(self, number, path, body=None, timeout=PATIENCE, **headers):
        """Its status is 0 if there was no answer in time."""
        with closing(http.client.HTTPConnection("127.0.0.1", self.ports[number], timeout)) as to:
            try:
                to.request("POST" if body else "GET", f"/upstream/{path}", body, headers)
                answer = to.getresponse()
                return SimpleNamespace(
                    status=answer.status,
                    by=answer.getheader("X-Served-By"),
                    headers=answer.headers,
                    text=answer.read().decode(),
                )
            except TimeoutError:
                return SimpleNamespace(status=0, by=None, text="no answer")
