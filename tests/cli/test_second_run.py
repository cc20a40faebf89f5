"""A second command finds its program on disk, and gives the same numbers without tracing it."""

import json
import os
import subprocess

import pytest
from conftest import python

from jaxsched.runner.program_cache import ProgramCache

RUN = """
import sys
from jaxsched.cli.main import main
from jaxsched.engine import scan
real = scan.advance
scan.advance = lambda *args, **options: print("traced", file=sys.stderr) or real(*args, **options)
main(["run", "--seeds", "4", "--periods", "100", "--json", *sys.argv[1:]])
"""


@pytest.mark.slow
def test_a_program_is_traced_once_unless_its_file_is_damaged_or_its_choices_change(tmp_path):
    def run(*flags):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        out, log = python("-c", RUN, *flags, env={"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}, **pipes).communicate()
        assert "Error" not in log
        return json.loads(out), "traced" in log

    answer, traced = run()
    assert traced and run() == (answer, False)
    files = list(tmp_path.iterdir())
    assert {file.suffix for file in files} == {".stablehlo", ".executable"}
    for file in files:
        file.write_bytes(file.read_bytes()[:-9])
    assert run() == (answer, True)
    assert all(ProgramCache(tmp_path).get(file.stem, file.suffix) for file in files)
    other, traced = run("--set", "battery.alpha=0.1")
    assert other != answer and not traced
    assert run("--set", "voice.remedy=lower_sinr")[1]


@pytest.mark.parametrize("shared", [True, False])
def test_the_cache_drops_what_was_used_longest_ago_and_spares_the_files_of_others(tmp_path, shared):
    cache = ProgramCache(tmp_path, most_bytes=2500, shared=shared)
    (tmp_path / "other-cache").write_bytes(bytes(5000))
    for key in "abc":
        cache.put(key, bytes(1000))
    for age, file in enumerate(sorted(tmp_path.iterdir())):
        os.utime(file, (age, age))
    assert cache.get("a") == bytes(1000)
    cache.trim()
    assert cache.get("a") and not cache.get("b") and (tmp_path / "other-cache").exists() == shared
