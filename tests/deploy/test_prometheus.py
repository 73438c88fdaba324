import re
import subprocess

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
        == set(re.findall(r"`(slotwise_\w+)", (ROOT / "docs/metrics.md").read_text()))
    )
