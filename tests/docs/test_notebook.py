"""The notebook installs the package from wherever a newcomer has it, and runs without a warning."""

import os
import shutil
import subprocess
import sys
import sysconfig
import types
import venv
from pathlib import Path

import nbclient
import nbformat
import pytest
from conftest import ROOT

NOTEBOOK = ROOT / "studies" / "colab.ipynb"


def code_with(word):
    return next(c.source for c in nbformat.read(NOTEBOOK, 4).cells if c.cell_type == "code" and word in c.source)


@pytest.mark.slow
def test_it_runs_from_top_to_bottom_without_a_warning(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]]))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    shown = str([cell.get("outputs") for cell in notebook.cells])
    assert shown.count("<table>") >= 4 and shown.count("image/png") >= 2 and "100%" in shown
    assert "Warning" not in shown


@pytest.fixture
def colab(tmp_path):
    """The Python of an environment that has every dependency, and not jaxsched."""
    venv.create(tmp_path / "env")
    packages = next((tmp_path / "env").glob("lib/*/site-packages"))
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "jaxsched" not in entry.name and entry.name != "__pycache__":
            (packages / entry.name).symlink_to(entry)
    return tmp_path / "env" / "bin" / "python"


@pytest.mark.slow
@pytest.mark.parametrize("way", ["clone", "inside the clone", "wheel", "git URL", "asked"])
def test_the_install_cell_finds_the_package(way, colab, tmp_path):
    content, cell, typed = tmp_path / "content", code_with("SOURCE"), ""
    clone = (content if "clone" in way else tmp_path / "far" / "away") / "jaxsched"
    shutil.copytree(ROOT / "jaxsched", clone / "jaxsched")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, clone)
    content = clone / "studies" if way == "inside the clone" else content
    content.mkdir(exist_ok=True)
    if way == "wheel":
        subprocess.run(
            [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", content], cwd=clone, check=True
        )
    elif way == "git URL":
        for command in ("init -q", "add .", "-c user.name=test -c user.email=test@example.org commit -qm all"):
            subprocess.run(["git", *command.split()], cwd=clone, check=True)
        cell = cell.replace('SOURCE = ""', f'SOURCE = "{clone.as_uri()}"')
    elif way == "asked":
        typed = str(clone)
    env = os.environ | {"PIP_NO_INDEX": "1", "PIP_NO_BUILD_ISOLATION": "0", "PYTHONPATH": ""}  # 0 turns it off
    script = f"{cell}\nimport jaxsched as js\nprint(js.scenarios.paper().battery.alpha, js.__file__)"
    found = subprocess.run([colab, "-c", script], cwd=content, env=env, input=typed, capture_output=True, text=True)
    assert f"0.3 {tmp_path / 'env'}" in found.stdout, found.stderr


def test_drive_is_mounted_before_a_sweep_writes_to_it(monkeypatch):
    events = []
    drive = types.SimpleNamespace(mount=events.append)
    monkeypatch.setitem(sys.modules, "google.colab", types.SimpleNamespace(drive=drive))
    js = types.SimpleNamespace(sweep=lambda *_, out: events.append(out), plots=types.SimpleNamespace(lines=print))
    exec(code_with("KEEP_ON_DRIVE").replace("= False", "= True"), {"js": js, "cloudy": None, "size": {}})
    mounted, written = events
    assert written.startswith(f"{mounted}/MyDrive/")
