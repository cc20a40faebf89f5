import gc
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxsched as js
from jaxsched.base.internals import enable_x64
from jaxsched.cli.main import main
from jaxsched.gradients import autodiff
from jaxsched.runner import host

matplotlib.use("Agg")
DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parent.parent
FULL_SIZE = bool(os.environ.get("JAXSCHED_FULL_SIZE"))
"""Whether the studies and the gradient survey run at the size that the manual reports."""
QUICKER = {"jax_persistent_cache_min_compile_time_secs": 0.1, "jax_traceback_in_locations_limit": 0}
"""Small programs are cached too, and operations do not carry the lines of source that they come from."""
OLDER_CODE_GENERATOR = "--xla_cpu_use_fusion_emitters=false"
"""It compiles in about half the time. JAX 0.11.1 has dropped it. Set ``XLA_FLAGS`` to nothing to test without it."""
x64 = enable_x64


def pytest_configure(config):
    """Workers and subprocesses share one compilation cache, as compiling is most of the time."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxsched-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    if jax.__version_info__ < (0, 11, 1):
        os.environ.setdefault("XLA_FLAGS", OLDER_CODE_GENERATOR)
    for name, value in QUICKER.items():
        os.environ[name.upper()] = str(value)
        jax.config.update(name, value)
    gc.set_threshold(200_000)  # tracing makes millions of objects that JAX's caches keep, and each pass visits them


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(call):
    """XLA logs from C++, where no filter of warnings can see it."""
    report = yield
    if call.when == "call" and report.passed and "circular simplification" in report.capstderr:
        report.outcome = "failed"
        report.longrepr = "XLA logged a circular simplification loop."
    return report


def reference(name):
    return json.loads((DATA / f"{name}.json").read_text())


def small(changes=None):
    """A cell of two users, which compiles quickly."""
    channel = {"data_path_loss_db": [115, 120], "voice_path_loss_db": [], "fading": "rayleigh"}
    return js.scenarios.paper().set({"channel": channel, "harvest.probability": 0.5}).set(changes or {})


def one_link(chance=0.1):
    """One user, who gets log2(1 + g) Mbit/s for g joules. A packet refills the battery of 10 J."""
    return js.Scenario().set(
        {
            "period_s": 1,
            "radio": {"chip_rate_hz": 1e6, "spreading_factor": 1, "codes": 1, "orthogonality": 0, "noise_w": 1},
            "channel": {"data_path_loss_db": [0], "voice_path_loss_db": [], "fading": js.NoFading()},
            "power": {"max_traffic_w": 100, "pilot_w": 0, "circuit_w": 0},
            "backhaul.capacity_bps": 1e9,
            "battery.capacity_j": 10,
            "harvest": js.Bernoulli(chance, packet_j=10),
            "scheduler": js.MaxRate(),
        }
    )


def python(*args, env=None, **options):
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])} | (env or {})
    return subprocess.Popen([sys.executable, *map(str, args)], env=env, text=True, **options)


@pytest.fixture
def paper():
    return js.scenarios.paper()


@pytest.fixture
def rayleigh(paper):
    return paper.set({"channel.fading": js.Rayleigh()})


@pytest.fixture
def cli(capsys):
    def run(*args):
        code = main([str(arg) for arg in args])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def reverse_passes(monkeypatch):
    """For each `jax.grad` outside `jit`, whether it really ran in reverse. With few numbers it runs forwards."""
    found, perform = [], host.perform

    def watched(jobs, *rest):
        found.extend(not autodiff.are_few(job.batch, job.task.paths) for job in jobs if job.task.transposed)
        return perform(jobs, *rest)

    monkeypatch.setattr(host, "perform", watched)
    return found


@pytest.fixture
def compilations(caplog):
    """A function that counts the programs lowered so far."""
    jax.config.update("jax_log_compiles", True)
    yield lambda: sum("Compiling" in record.getMessage() for record in caplog.records)
    jax.config.update("jax_log_compiles", False)
