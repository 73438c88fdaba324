"""The manual's links lead somewhere, and its edge files pass `check` and the schema."""

import json
import re
from pathlib import Path

import jsonschema
import pytest
import yaml

from slotwise.config.schema import edge_schema
from slotwise_cli.edge_source import EdgeSource
from tests.harness import ggufs
from tests.harness.programs import ROOT, run

INDEX = ROOT / "docs/README.md"
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCKS = {
    f"{page.relative_to(ROOT)}#{number}": block
    for page in PAGES
    for number, block in enumerate(re.findall(r"(?s)```yaml\n(.*?)```", page.read_text()), 1)
    if not block.startswith(("phases:", "sessions:"))  # a workload
}
EXAMPLES = {str(p.relative_to(ROOT)): p.read_text() for p in ROOT.glob("examples/*/edge*.yaml")}


def prose(page):
    return re.sub(r"(?s)```.*?```", "", page.read_text())


def links(page):
    """Each as a path and an anchor."""
    for link in re.findall(r"\]\((?!https?://)([^)]*)\)", prose(page)):
        path, _, anchor = link.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_to_a_file_and_a_heading(page):
    for path, anchor in links(page):
        assert path.exists() and (not anchor or anchor in anchors(path)), (path, anchor)


def test_the_index_links_to_every_page():
    assert {path for path, _ in links(INDEX)} >= set(ROOT.glob("docs/**/*.md")) - {INDEX}


def test_every_page_that_the_code_names_is_there():
    sources = [
        path for ending in ("py", "proto", "yaml") for path in ROOT.glob(f"[a-z]*/**/*.{ending}")
    ]
    sources = [path for path in sources if path.relative_to(ROOT).parts[0] != "tests"]
    named = {page for path in sources for page in re.findall(r"docs/[\w/-]+\.md", path.read_text())}
    assert len(named) > 10 and not [page for page in named if not (ROOT / page).exists()]


@pytest.mark.parametrize("name", BLOCKS)
def test_every_edge_file_is_valid(name, tmp_path, monkeypatch):
    for model in ("chat", "coder", "qwen3-8b"):
        ggufs.write(tmp_path / f"models/{model}.gguf", keys=ggufs.LLAMA_8B)
    (server := tmp_path / "llama-server").write_text("#!/bin/sh\n")
    server.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    monkeypatch.setenv("HOME", str(tmp_path))
    for variable in ("PROVIDER_KEY", "DB_PASSWORD"):
        monkeypatch.setenv(variable, "sk-0123456789")
    (file := tmp_path / "edge.yaml").write_text(BLOCKS[name])
    config = EdgeSource(Path(file)).load().config
    assert config.services or config.finds_services


@pytest.fixture(scope="module")
def schema():
    jsonschema.Draft202012Validator.check_schema(made := edge_schema())
    return jsonschema.Draft202012Validator(made)


@pytest.mark.parametrize("name", BLOCKS | EXAMPLES)
def test_the_schema_takes_every_edge_file(schema, name):
    schema.validate(yaml.safe_load((BLOCKS | EXAMPLES)[name]))


@pytest.mark.parametrize(
    "text",
    [
        "capacty: 1",
        "services: {a: {comand: x}}",
        "defaults: {evict: never}",
        "services: {a: {max_concurrency: many}}",
        "services: {a: {container: {imag: x}}}",
        "services: {a: {origin: {uri: x}}}",
        "security: {api_keys: x}",
        "services: [a]",
    ],
)
def test_the_schema_finds_mistakes(schema, text):
    assert not schema.is_valid(yaml.safe_load(text))


def test_the_command_prints_the_schema():
    assert json.loads(run("schema").stdout) == edge_schema()
