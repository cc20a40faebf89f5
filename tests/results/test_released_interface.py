"""Every name, argument, flag and path that a release has offered is still there.

Each file in `data/released` maps a name to its arguments, and says of each whether it may be given by position.
"""

import dataclasses
import inspect
import json
import re
import tomllib

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import DATA, small

import jaxsched as js

RELEASES = sorted((DATA / "released").glob("*.json"))
COMMANDS = "jaxsched "
POSITIONAL = (inspect.Parameter.POSITIONAL_OR_KEYWORD,)
by_release = pytest.mark.parametrize("release", RELEASES, ids=lambda file: file.stem)


def offered(release):
    return json.loads(release.read_text())


def is_python_name(name):
    return " " not in name and name != "paths"


def faults_of(name, arguments):
    """How a program that uses ``name`` as it was released would now fail."""
    owner, _, member = name.rpartition(".")
    owner = getattr(js, owner, None) if owner else js
    if not hasattr(owner, member):
        fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
        return [] if member in [field.name for field in fields] else [f"{name} is gone"]
    if not arguments:
        return []
    now = inspect.signature(getattr(owner, member)).parameters
    was_by_position = [argument for argument, is_positional in arguments if is_positional]
    by_position = [argument for argument, parameter in now.items() if parameter.kind in POSITIONAL]
    # A private argument keeps its place, but may change its name.
    renamed = {old: new for old, new in zip(was_by_position, by_position, strict=False) if old.startswith("_")}
    was_by_position = [renamed.get(argument, argument) for argument in was_by_position]
    known = [renamed.get(argument, argument) for argument, _ in arguments]

    faults = [f"{name} has lost {argument}" for argument in known if argument not in now and argument[0] != "_"]
    if by_position[: len(was_by_position)] != was_by_position:
        faults.append(f"{name} took {was_by_position} by position, and now takes {by_position}")
    for argument, parameter in now.items():
        is_variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if argument not in known and parameter.default is parameter.empty and not is_variadic:
            faults.append(f"{name} now needs {argument}")
    return faults


@by_release
def test_every_name_takes_its_arguments_in_their_order(release):
    names = {name: arguments for name, arguments in offered(release).items() if is_python_name(name)}
    assert len(names) > 300
    assert [fault for name, arguments in names.items() for fault in faults_of(name, arguments)] == []


def test_a_break_would_be_noticed():
    assert faults_of("Ring.radius", []) == ["Ring.radius is gone"]
    assert "took ['seeds', 'scenario'] by position" in faults_of("simulate", [["seeds", True], ["scenario", True]])[0]
    assert "load now needs path" in faults_of("load", [["file", False]])


@by_release
def test_every_command_has_its_flags(release, cli, capsys):
    commands = {name: flags for name, flags in offered(release).items() if name.startswith(COMMANDS)}
    assert commands
    for command, flags in commands.items():
        with pytest.raises(SystemExit):
            cli(command.removeprefix(COMMANDS), "--help")
        assert {flag for flag, _ in flags} <= set(re.findall(r"--[\w-]+", capsys.readouterr().out)), command


@by_release
def test_every_path_can_be_read_and_set(release, paper):
    for path, _ in offered(release)["paths"]:
        if path.endswith(".kind"):
            slot = path.removesuffix(".kind")
            kind = type(paper.get(slot))
            assert type(paper.set({slot: {"kind": kind.__name__}}).get(slot)) is kind
        elif path != "format":
            assert paper.set({path: paper.get(path)}) == paper, path


def test_a_new_scenario_file_still_states_its_format(cli):
    assert tomllib.loads(cli("init")[1])["format"] == 1


def test_a_run_prints_every_metric_that_it_has_printed(cli):
    printed = json.loads(cli("run", "--seeds=2", "--periods=64", "--json")[1])
    for release in RELEASES:
        assert {name for name, _ in offered(release)["run --json"]} <= printed.keys()


def test_a_placement_that_overrides_its_path_losses_is_obeyed():
    class Farther(js.Listed):
        def path_loss_db(self, listed_db, draws):
            return super().path_loss_db(listed_db, draws) + jnp.float32(3)

    run = js.simulate(small({"channel.placement": Farther()}), 3, 40)
    np.testing.assert_allclose(run.path_loss_db, [[118, 123]] * 3)
