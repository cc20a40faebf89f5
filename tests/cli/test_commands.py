import json

import pytest
from conftest import python

import jaxsched as js


@pytest.mark.core
def test_run_command_mirrors_simulate(cli, paper, tmp_path):
    (tmp_path / "s.toml").write_text(cli("init", "--set", "harvest.probability=0.5")[1])
    out, plot = tmp_path / "r.npz", tmp_path / "r.png"
    flags = ["--set", "battery.capacity_j=200 uJ", "--seeds", "32", "--periods", "1e3", "--json", "--progress"]
    code, printed, log = cli("run", tmp_path / "s.toml", *flags, "--out", out, "--plot", plot)
    expected = js.simulate(paper.set({"harvest.probability": 0.5, "battery.capacity_j": 2e-4}), 32, 1000)
    assert code == 0 and json.loads(printed) == expected.summary() == js.load(out).summary()
    assert "100%" in log and plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "args",
    [
        ["run", "--set", "battery.alpha=nan"],
        ["run", "--set", "battery.alpha"],
        ["run", "missing.toml"],
        ["run", "--seeds", "many"],
        ["run", "--periods", "inf"],
        ["run", "--out", "."],
        ["run", "--plot", "figure.docx"],
        ["sweep", "--axis", "battery.alpha=0:2:3"],
        ["tune", "--param", "battery.alpha=0.5"],
        ["size", "--max-downtime", "5"],
        ["frobnicate"],
    ],
)
def test_bad_input_exits_with_2_and_one_message(cli, args):
    code, out, log = cli(*args)
    assert (code, out) == (2, "") and [line[:6] for line in log.splitlines() if line[:7] != "warning"] == ["error:"]


def test_the_module_runs_and_importing_changes_nothing():
    assert python("-m", "jaxsched", "--version", stdout=-1).communicate()[0].strip() == js.__version__
    check = (
        "import sys, jax; before = dict(jax.config.values); import jaxsched;"
        "assert all(jax.config.values[k] == v for k, v in before.items());"
        "assert not {'pandas', 'pvlib', 'optax', 'matplotlib', 'xarray'} & set(sys.modules);"
        "sys.modules['pvlib'] = None; from jaxsched.cli.main import main; sys.exit(main(['size']))"
    )
    process = python("-c", check, stderr=-1)
    assert "pip install pvlib" in process.communicate()[1] and process.returncode == 2
