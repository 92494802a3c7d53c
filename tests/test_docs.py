"""The manual's examples run, its links lead somewhere, and it names every key."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest
from bayescal_ns.models.fourier_priors import DelayTable

from bayescal_ns import cli
from bayescal_ns.config import load as config
from bayescal_ns.config import registry
from bayescal_ns.config.competitor import NoiseLevel
from bayescal_ns.config.options import option_types

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FETCHED = "runs/mwa/", "runs/hera/package"
STORED_RUN = ROOT / "tests/data/format-1"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def pages_with(language, tested_elsewhere=()):
    pages = [p for p in PAGES if blocks(p, language) and p.name not in tested_elsewhere]
    return pytest.mark.parametrize("page", pages, ids=lambda p: p.name)


@pages_with("toml")
def test_configurations_load(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "runs/plugin/curved.py", tmp_path)
    for text in blocks(page, "toml"):
        if page.name != "simulate.md":
            tables = {"data": {"visibilities": "obs.uvh5"}, **tomllib.loads(text)}
            assert config.load_config(tables).competitors


@pages_with("python", tested_elsewhere=["architecture.md"])
@pytest.mark.slow
def test_python_examples_run_and_write_what_they_say(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(STORED_RUN, "bayescal-demo")
    if page.name == "simulate.md":
        Path("scenario.toml").write_text(blocks(page, "toml")[0])
    before = set(tmp_path.iterdir())
    exec("\n".join(blocks(page, "python")), {"__name__": "__main__"})
    assert set(tmp_path.iterdir()) > before


@pages_with("sh")
def test_commands_parse(page):
    for line in "".join(blocks(page, "sh")).splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] == ["make"]:
            assert all(f"\n{target}:" in (ROOT / "Makefile").read_text() for target in words[1:])
        if words[:1] == ["python"]:
            assert (ROOT / "runs/benchmarks" / words[1]).exists()
        for place, word in enumerate(words):
            if word.endswith("bayescal-ns"):
                assert cli._parser().parse_args(words[place + 1 :]).action
            if word.startswith("runs/") and not word.startswith(FETCHED):
                assert (ROOT / word).exists()


def test_the_delay_table_example(tmp_path):
    (tmp_path / "delays.csv").write_text(blocks(ROOT / "docs/configuration.md", "csv")[0])
    assert DelayTable(path=tmp_path / "delays.csv")._table["delay_ns"].tolist() == [0, 100, 400]


def test_the_worked_plugin_is_the_shipped_file():
    assert (
        blocks(ROOT / "docs/plugins.md", "python")[0]
        == (ROOT / "runs/plugin/curved.py").read_text()
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_key_and_plugin_is_documented():
    words = set(
        re.findall(
            r"\w+", " ".join(re.findall(r"`(.*?)`", (ROOT / "docs/configuration.md").read_text()))
        )
    )
    plugins = {
        name: registry.load_class(kind, name, kind, ROOT)
        for kind in registry.KINDS
        for name in registry.installed(kind)
    }
    classes = [*config._SECTIONS.values(), NoiseLevel, *plugins.values()]
    assert {
        *plugins,
        *config._MODEL_KEYS,
        *(key for cls in classes for key in option_types(cls)),
    } <= words
