"""The README, the manual, the studies and the notebook run as written."""

import ast
import dataclasses
import doctest
import importlib
import pkgutil
import re
import shlex

import pytest
from conftest import ROOT

import jaxsched as js
from jaxsched.base import parts
from jaxsched.cli import arguments
from jaxsched.engine.metrics import METRICS
from jaxsched.scenario import files

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "units",
    "base",
    "model",
    "radio",
    "policies schedulers",
    "scenario",
    "engine",
    "plugins",
    "results",
    "gradients",
    "runner",
    "design",
    "weather",
    "site",
    "plots",
    "cli",
]
MODULES = [module.name for module in pkgutil.walk_packages(js.__path__, "jaxsched.") if "__main__" not in module.name]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": __name__}
    for code in re.findall(r"^```python\n(.*?)^```", text, re.S | re.M):
        exec(code, names)
    for toml in re.findall(r"^```toml\n(.*?)^```", text, re.S | re.M):
        (tmp_path / "example.toml").write_text(toml, encoding="utf-8")
        js.load_scenario("example.toml")
    commands = "".join(re.findall(r"^```sh\n(.*?)^```", text, re.S | re.M)).replace("\\\n", "")
    for line in re.findall(r"^jaxsched (\w.*?)(?: *[#>].*)?$", commands, re.M):
        arguments.parser().parse_args(shlex.split(line))
    assert all((page.parent / target).exists() for target in re.findall(r"\]\((?!http)([^)#]+)", text))


def test_docstring_examples_hold():
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(x.attempted for x in outcomes) > 3 and not any(x.failed for x in outcomes)


def test_the_reference_lists_every_name():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    names = [*js.__all__, *js.plots.__all__, *js.path_loss.__all__, *js.scenarios.__all__, *METRICS]
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}\b", text)] == []


def path_table():
    """The rows that docs/scenarios.md must hold."""
    built_in = [kind for kind in parts.kinds(parts.Part).values() if kind.__module__.startswith("jaxsched.")]

    def rows(kind, prefix):
        for field in dataclasses.fields(kind):
            default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory.__name__
            shown = (
                "required"
                if default is dataclasses.MISSING
                else f"{default:.4g}"
                if isinstance(default, float)
                else str(default)
            )
            unit, family = getattr(field.metadata.get("range"), "unit", ""), field.metadata.get("family")
            options = [k for k in built_in if family and issubclass(k, family)]
            allowed = ", ".join(k.__name__ for k in options) or files.allowed(field).removesuffix(unit).strip()
            if options != [family]:
                yield (
                    f"| `{prefix}{field.name}` | {field.metadata['doc']} | {unit} | {shown} | {allowed} |",
                    kind.__name__,
                )
            for option in options:
                yield from rows(option, f"{prefix}{field.name}.")

    owners = {}
    for row, owner in rows(js.Scenario, ""):
        owners.setdefault(row, []).append(owner)
    varies = (
        "| `radio.",
        "| `harvest.",
        "| `scheduler.",
        "| `channel.fading.",
        "| `channel.placement.",
        "| `policy.",
        "| `traffic.",
    )
    return [f"{row} {', '.join(names) * row.startswith(varies)} |" for row, names in owners.items()]


def test_the_path_table_is_complete_and_current():
    assert "\n".join(path_table()) in (ROOT / "docs" / "scenarios.md").read_text(encoding="utf-8")


def test_imports_follow_the_layout():
    rank = {name: i for i, row in enumerate(LAYERS) for name in row.split()}
    for file in (ROOT / "jaxsched").glob("*/**/*.py"):
        folder = file.relative_to(ROOT / "jaxsched").parts[0]
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxsched"):
                used = (node.module + "." + node.names[0].name).split(".")[1]
                assert used == folder or rank[used] < rank[folder], f"{file} imports {used}"


def test_no_folder_uses_the_private_names_of_another():
    public = {"_replace", "_asdict", "_fields", "_exit"}  # of named tuples, and of `os`
    for folder in (path for path in (ROOT / "jaxsched").iterdir() if path.is_dir()):
        files = [file for file in folder.rglob("*.py") if file.name != "internals.py"]
        nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))]
        defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
        stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
        defined |= {getattr(node, "id", None) or getattr(node, "attr", None) for node in stored}
        used = {getattr(node, "attr", None) or getattr(node, "arg", None) for node in nodes if hasattr(node, "value")}
        used |= {node.name for node in nodes if isinstance(node, ast.alias)}
        assert not {name for name in used - defined - public if re.match(r"_[a-zA-Z]", name or "")}, folder.name


def test_only_the_scenario_and_the_command_name_a_radio():
    files = [file for file in (ROOT / "jaxsched").glob("*/**/*.py") if "radio" not in file.parts[-3:-1]]
    naming = [file.name for file in files if re.search("wcdma|orthogonality", file.read_text(encoding="utf-8"), re.I)]
    assert sorted(naming) == ["scenario.py", "selftest.py"]


def test_private_names_of_jax_stay_in_one_file():
    private = re.compile(
        r"jax\.(_src|core|extend|experimental|interpreters)|from jax import (core|extend|experimental)"
    )
    users = [
        file.name for file in (ROOT / "jaxsched").rglob("*.py") if private.search(file.read_text(encoding="utf-8"))
    ]
    assert users == ["internals.py"]
