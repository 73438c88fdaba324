"""The Grafana dashboard's queries, against a real Prometheus that scrapes real agents."""

import json
import math
import re
from urllib.parse import urlencode

import pytest

from benchmarks.ports import free_port
from tests.harness.programs import ROOT, fetch, need, wait_until

DASHBOARD = json.loads((ROOT / "deploy/grafana/slotwise.json").read_text())


@pytest.mark.slow
def test_every_query_has_an_answer_and_the_tight_edge_ranks_first(programs, tmp_path):
    services = {name: {"emulate": {"start_time": 0.1, "delivery_time": 0}} for name in "ab"}
    agents = [programs.agent(services, name=n, capacity=k) for n, k in (("roomy", 2), ("tight", 1))]
    targets = [{"targets": [each.admin.removeprefix("http://") for each in agents]}]
    job = {"job_name": "slotwise-agent", "scrape_interval": "1s", "static_configs": targets}
    (tmp_path / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
    address = f"127.0.0.1:{free_port()}"
    flags = ("--config.file=prometheus.yml", "--storage.tsdb.path=series")
    programs.start(*flags, f"--web.listen-address={address}", program=[need("prometheus")])

    def ask(query, edge=".*"):
        for variable, value in (("$edge", edge), ("$service", ".*"), ("$__rate_interval", "1m")):
            query = query.replace(variable, value)
        answer = fetch(f"http://{address}/api/v1/query?{urlencode({'query': query})}")
        return [(r["metric"], float(r["value"][1])) for r in json.loads(answer)["data"]["result"]]

    wait_until(lambda: ask("sum(up)") == [({}, 2)], ignoring=[OSError])
    for agent in agents:
        for name in "ab" * 5:
            agent.get(name)
    wait_until(lambda: ask("sum(slotwise_requests_total)") == [({}, 20)])

    for target in (each for panel in DASHBOARD["panels"] for each in panel["targets"]):
        rows = ask(target["expr"])
        assert rows and all(math.isfinite(value) for _, value in rows), target
        assert {*re.findall(r"{{(\w+)}}", target["legendFormat"])} <= rows[0][0].keys(), target
        assert ask(target["expr"], "absent") == [], target
    ranked = ask(DASHBOARD["panels"][0]["targets"][0]["expr"])
    assert [labels["edge"] for labels, _ in ranked] == ["tight", "roomy"]
    for variable in DASHBOARD["templating"]["list"][1:]:
        series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        assert len({labels[label] for labels, _ in ask(series)}) == 2
