"""Imports run one way, as docs/architecture.md says."""

import ast
import re
from collections import Counter
from configparser import ConfigParser
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCES = sorted(ROOT.glob("bayescal_ns/**/*.py"))
PACKAGES = {path.parent.name for path in ROOT.glob("bayescal_ns/*/__init__.py")}


def imported_packages(package):
    found = set()
    for path in (ROOT / "bayescal_ns" / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom | ast.Import):
                stem = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names = ((stem + alias.name).split(".") for alias in node.names)
                found |= {name[1] for name in names if name[0] == "bayescal_ns" and name[1:]}
    return found & PACKAGES - {package}


def test_each_package_imports_only_what_the_docs_allow():
    table = re.findall(
        r"^\| `(\w+)/` \|.*\|(.*)\|$", (ROOT / "docs/architecture.md").read_text(), re.M
    )
    assert {package for package, _ in table} == PACKAGES
    for package, text in table:
        named = PACKAGES & set(re.findall(r"\w+", text))
        assert imported_packages(package) <= (PACKAGES - named if "all but" in text else named), (
            package
        )


def test_no_two_modules_import_each_other_however_indirectly():
    paths = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in SOURCES}
    graph = {}
    for module, path in paths.items():
        imports = (
            n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)
        )
        named = {
            f"{n.module}{end}" for n in imports for end in ("", *(f".{a.name}" for a in n.names))
        }
        graph[module] = named & set(paths)
    assert len(list(TopologicalSorter(graph).static_order())) == len(paths)


def test_no_two_classes_share_a_name():
    names = Counter(
        name for p in SOURCES for name in re.findall(r"^class ([A-Z]\w*)", p.read_text(), re.M)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_every_package_is_shipped():
    setup = ConfigParser()
    setup.read(ROOT / "setup.cfg")
    listed = set(setup["options"]["packages"].split())
    folders = (path.parent.relative_to(ROOT) for path in ROOT.glob("bayescal_ns/**/__init__.py"))
    assert listed == {".".join(folder.parts) for folder in folders} | {"bayescal_ns.models"}
