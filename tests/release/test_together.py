"""A release's agents and stores with today's controller, which is upgraded first."""

import signal
import uuid

import pytest
from google.protobuf.json_format import MessageToDict

from slotwise import Client
from tests.harness.programs import backend, wait_until, write_edge

SERVICES = {name: {"emulate": {"delivery_time": 0.02}, "evict": "pause"} for name in "ab"}
SERVICES["c"] = {"command": backend()}
RATES = ("--rate=a=40", "--rate=b=20", "--rate=c=1", "--seconds=3")
LEARNERS = pytest.mark.parametrize("policy", ["ucb-whittle", "q-whittle"])


def served(programs, agent):
    report = programs.load(agent, *RATES).report()
    assert report["failed"] == 0
    return report["sent"]


def arrivals(controller, **options):
    with Client(controller.address, **options) as client:
        return sum(edge.arrivals for edge in client.list_edges())


@LEARNERS
def test_its_agent_works_with_todays_controller(release, programs, tmp_path, policy):
    for role in ("agent", "reader"):
        (tmp_path / role).write_text(role)
    flags = (f"--policy={policy}", "--agent-token-file=agent", "--reader-token-file=reader")
    controller = programs.controller(*flags)
    keys = {"controllers": [controller.address], "security": {"agent_token_file": "agent"}}
    agent = programs.agent(SERVICES, options=release.options, capacity=2, **keys)
    sent = served(programs, agent)
    wait_until(lambda: agent.metric("slotwise_tables_applied_total") > 1)
    write_edge(agent.file, SERVICES | {"d": {"emulate": {}}}, capacity=2, **keys)
    agent.signal(signal.SIGHUP)
    agent.event("connected", 2)
    sent += served(programs, agent)
    assert agent.metric("slotwise_tables_refused_total") == 0
    assert (agent.stop(), arrivals(controller, token="reader")) == (0, sent)
    assert "rejected" not in controller.log and not agent.events("totals_lost")


def everything(controller):
    with Client(controller.address) as client:
        answers = [client.get_estimates("edge"), client.get_index_table("edge")]
        answers.append(client.get_placement("edge"))
    for answer in answers:
        answer.ClearField("age_seconds")
    return list(map(MessageToDict, answers))


def within(old, new):
    """Whether the new answer says all that the old one did."""
    if isinstance(old, dict):
        return all(key in new and within(value, new[key]) for key, value in old.items())
    if isinstance(old, list):
        return len(old) == len(new) and all(map(within, old, new))
    return new == (pytest.approx(old) if isinstance(old, float) else old)


@LEARNERS
@pytest.mark.parametrize("kind", ["sqlite", "etcd"])
def test_its_stores_open_whole_and_are_added_to(release, programs, request, kind, policy):
    store = "store.db"
    if kind == "etcd":
        store = f"etcd://{request.getfixturevalue('etcd').endpoints}/{uuid.uuid4().hex}"
    flags, sent = (f"--store={store}", f"--policy={policy}"), 0
    old = programs.controller(*flags, **release.options)
    for _ in range(2):
        agent = programs.agent(SERVICES, controllers=[old.address], options=release.options)
        sent += served(programs, agent)
        assert agent.stop() == 0
    assert old.stop() == 0
    old = programs.controller(*flags, **release.options)
    stored = everything(old)
    assert old.stop() == 0

    new = programs.controller(*flags)
    assert within(stored, everything(new)) and arrivals(new) == sent
    agent = programs.agent(SERVICES, controllers=[new.address])
    sent += served(programs, agent)
    assert (agent.stop(), arrivals(new)) == (0, sent)
