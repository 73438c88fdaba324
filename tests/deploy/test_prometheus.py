import json
import re
import subprocess

from slotwise.sharing.leases import LeaseState
from tests.harness.programs import ROOT, need, until


def promtool(*arguments, text=None):
    done = subprocess.run(
        [need("promtool"), *arguments], input=text, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_configuration_is_valid_and_each_alert_fires_when_it_should():
    promtool("check", "config", ROOT / "deploy/prometheus/prometheus.yml")
    promtool("test", "rules", ROOT / "tests/deploy/rules.yml")


async def test_both_programs_metrics_pass_promtool_and_match_the_rules_and_the_manual(live):
    controller = await live.controller()
    edge = await live.edge(
        {'a"\\b': {"emulate": {"delivery_time": 0}}}, controller=controller.address
    )
    await edge.get("a%22%5Cb")
    await until(lambda: controller.fleet.counts["reports"])
    async with edge.http.get(f"http://{controller.admin}/metrics") as answer:
        texts = [await answer.text(), await edge.metrics()]
    for text in texts:
        promtool("check", "metrics", text=text)
    offered = set(re.findall(r"# TYPE (slotwise_\w+)", "".join(texts)))
    used = re.findall(
        r"(?<![:\w])(slotwise_\w+?)(?:_bucket)?\b",
        (ROOT / "deploy/prometheus/rules.yml").read_text(),
    )
    assert (
        set(used)
        <= offered
        == set(re.findall(r"`(slotwise_\w+)", (ROOT / "docs/reference/metrics.md").read_text()))
    )


async def test_long_waits_are_told_from_the_agents_own_buckets(live, tmp_path):
    edge = await live.edge({name: {"emulate": {}} for name in ("41", "59", "61")})
    for name in ("41", "59", "61"):
        edge.agent.runtime.counts.add(
            edge.service(name), LeaseState(name, 0.0), "served", 200, 70.0, float(name), ""
        )
    lines = [line for line in (await edge.metrics()).splitlines() if "wait_seconds_bucket" in line]
    series = [{"series": n, "values": f"0+{v}x30"} for n, v in map(str.split, lines)]
    firing = {
        "expr": 'count by (service) (ALERTS{alertstate="firing"})',
        "eval_time": "25m",
        "exp_samples": [{"labels": '{service="61"}', "value": 1}],
    }
    case = {"interval": "1m", "input_series": series, "promql_expr_test": [firing]}
    rules = [str(ROOT / "deploy/prometheus/rules.yml")]
    (tmp_path / "test.yml").write_text(json.dumps({"rule_files": rules, "tests": [case]}))
    promtool("test", "rules", tmp_path / "test.yml")
