"""A release's examples and the YAML in its manual still load, or the changelog says why not."""

import re

import yaml

from tests.harness.programs import ROOT
from tests.release.changes import CHANGES, EXCUSED

WORKLOAD_KEYS = {"rates", "phases", "sessions"}


def completed(block):
    """A block that shows only some keys of an edge file is given the others that it needs."""
    keys = yaml.safe_load(block).keys()
    if keys & WORKLOAD_KEYS:
        return block + "seconds: 60\n" * keys.isdisjoint({"seconds", "phases"})
    block += "capacity: 1\n" * keys.isdisjoint({"capacity", "meter"})
    return block + "services: {any: {emulate: {}}}\n" * ("services" not in keys)


def files_of(release, folder):
    """Each file's path, by a name such as examples/grpc/edge.yaml or docs/memory.md#2."""
    examples = [*release.root.glob("examples/*/*.yaml"), *release.root.glob("deploy/*/*.yaml")]
    files = {str(path.relative_to(release.root)): path for path in examples}
    for page, text in release.manual.items():
        for number, block in enumerate(re.findall(r"```ya?ml\n(.*?)```", text, re.DOTALL), 1):
            files[f"{page}#{number}"] = path = folder / f"{len(files)}.yaml"
            path.write_text(completed(block))
    return files


def test_its_examples_and_its_manuals_files_load_and_give_the_same_commands(
    release, today, tmp_path
):
    files = files_of(release, tmp_path)
    assert {"examples/llama-cpp/edge.yaml", "docs/configuration.md#1"} <= files.keys()
    old, new = (
        dict(zip(files, tree.report("load_files.py", *files.values()), strict=True))
        for tree in (release, today)
    )
    assert not {name: error for name, error in old.items() if isinstance(error, str)}
    assert not {name: new[name] for name in files.keys() - EXCUSED if new[name] != old[name]}


def test_the_changelog_names_each_change_that_was_made_on_purpose():
    changelog = (ROOT / "CHANGELOG.md").read_text()
    assert not [words for words in CHANGES if words not in changelog]
