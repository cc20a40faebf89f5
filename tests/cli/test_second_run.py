"""A second command finds its program on disk, and gives the same numbers without tracing it."""

import json
import subprocess

import pytest
from conftest import python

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
        return json.loads(out), "traced" in log

    answer, traced = run()
    assert traced and run() == (answer, False)
    (stored,) = tmp_path.glob("*.stablehlo")
    stored.write_bytes(stored.read_bytes()[:-9])
    assert run() == (answer, True)
    other, traced = run("--set", "battery.alpha=0.1")
    assert other != answer and not traced
    assert run("--set", "voice.remedy=lower_sinr")[1]
