"""Imports run one way, as docs/architecture.md says."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = {path.parent.name for path in ROOT.glob("bayescal_ns/*/__init__.py")}


def imported_packages(package):
    found = set()
    for path in (ROOT / "bayescal_ns" / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom | ast.Import):
                stem = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names = ((stem + alias.name).split(".") for alias in node.names)
                found |= {name[1] for name in names if name[0] == "bayescal_ns"}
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


def test_every_package_is_shipped():
    listed = set(re.findall(r"^ +(bayescal_ns[.\w]*)$", (ROOT / "setup.cfg").read_text(), re.M))
    folders = (path.parent.relative_to(ROOT) for path in ROOT.glob("bayescal_ns/**/__init__.py"))
    assert listed == {".".join(folder.parts) for folder in folders} | {"bayescal_ns.models"}
