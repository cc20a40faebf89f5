"""A new JAX can defeat the tuned path and still give the right numbers. These tests read the compiled program."""

import collections
import itertools
import platform
import re

import capstone
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import small
from elftools.elf.elffile import ELFFile

import jaxsched as js
from jaxsched.base import backend, internals
from jaxsched.base.fusion import once
from jaxsched.runner import compiled, host
from jaxsched.runner.program_cache import ProgramCache

pytestmark = pytest.mark.core
CPU = backend.layout_for("cpu")
COMING_DEFAULTS = ("jax_scan3", "jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3")
ARITHMETIC = re.compile(r"v?(?:add|sub|mul|div|fn?m(?:add|sub)\d+)(?P<width>[ps])s")
"""An x86 instruction on float32, either packed or scalar."""
on_x86_linux = pytest.mark.skipif((platform.system(), platform.machine()) != ("Linux", "x86_64"), reason="reads x86")


@pytest.fixture(params=["today's defaults", "coming defaults"])
def defaults(request):
    """The coming ones are those of `COMING_DEFAULTS` that this JAX has, and that are still off."""
    flags = [flag for flag in COMING_DEFAULTS if jax.config.values.get(flag) is False]
    if request.param == "today's defaults":
        flags = []
    elif jax.__version_info__ < (0, 12):
        pytest.skip("before JAX 0.12 they are unfinished")
    for flag in flags:
        jax.config.update(flag, True)
    yield
    for flag in flags:
        jax.config.update(flag, False)


def compile_into(folder, scenario, monkeypatch, **options):
    """Run ``scenario`` so that XLA writes its program into ``folder``, and return the result."""
    options = dict(CPU.options) | {"xla_dump_to": str(folder)} | options
    monkeypatch.setitem(backend._LAYOUTS, "cpu", CPU._replace(options=tuple(options.items())))
    monkeypatch.setattr(host.workers, "count", lambda: 1)  # so that the chunk is as wide on every machine
    with internals.compilation_cache_replaced(ProgramCache(folder / "empty")):  # a cached program is not written
        return js.simulate(scenario, 128, 64)


def functions_in(object_file):
    """Each function's instructions, as (address, mnemonic, operands)."""
    with object_file.open("rb") as file:
        elf = ELFFile(file)
        for symbol in elf.get_section_by_name(".symtab").iter_symbols():
            if symbol["st_info"]["type"] == "STT_FUNC" and symbol["st_size"]:
                code = elf.get_section(symbol["st_shndx"]).data()[symbol["st_value"] :][: symbol["st_size"]]
                found = capstone.Cs(capstone.CS_ARCH_X86, capstone.CS_MODE_64).disasm_lite(code, 0)
                yield [(address, mnemonic, operands) for address, _, mnemonic, operands in found]


def innermost_loops(function):
    """A jump backwards closes a loop. A function without any computes one element, for its caller's loop."""
    jumps = [(int(to, 16), at) for at, mnemonic, to in function if mnemonic[0] == "j" and to.startswith("0x")]
    loops = [(start, end) for start, end in jumps if start <= end]
    for start, end in loops:
        if not any(start <= inner[0] and inner[1] <= end for inner in loops if inner != (start, end)):
            yield [instruction for instruction in function if start <= instruction[0] <= end]


def widths(instructions):
    """How many instructions of arithmetic are packed ("p") and how many scalar ("s")."""
    matches = (ARITHMETIC.fullmatch(mnemonic) for _, mnemonic, _ in instructions)
    return collections.Counter(match["width"] for match in matches if match)


def scalar_code(folder):
    """In the one kernel: the share of its loops that are scalar, and how many functions compute one element."""
    kernel = max(folder.glob("*.o"), key=lambda file: file.stat().st_size)
    functions = list(functions_in(kernel))
    loops = [found for loop in itertools.chain(*map(innermost_loops, functions)) if (found := widths(loop))]
    by_element = [x for x in functions if widths(x)["s"] and not widths(x)["p"] and not any(innermost_loops(x))]
    assert len(loops) > 20, "the largest object file is not a whole period"
    return np.mean([not loop["p"] for loop in loops]), len(by_element)


@on_x86_linux
@pytest.mark.slow
@pytest.mark.parametrize("preset", ["paper", "rural_macro"])
def test_a_run_is_one_kernel_whose_loops_are_vectorised(preset, defaults, tmp_path, monkeypatch):
    result = compile_into(tmp_path, getattr(js.scenarios, preset)(), monkeypatch)
    assert host.advance.latest_layout == backend.layout_for("cpu"), "XLA refused the tuned program"
    assert result.sum_rate_bps.all()
    (optimised,) = tmp_path.glob("*after_optimizations.txt")
    assert len(re.findall(r' call\(.*xla_cpu_small_call="true"', optimised.read_text())) >= 1
    scalar_share, by_element = scalar_code(tmp_path)
    assert scalar_share < 0.1
    assert by_element == 0


BUSY_CELLS = {
    "LTE": {"radio": js.Ofdma(rates="256QAM"), "channel.fading": "Jakes", "policy": "EnergyPrice", "traffic": "Files"}
    | {"sleep": js.Sleep(1e-3, wake_s=0.01), "channel.voice_path_loss_db": [110], "voice.load_erlangs": 0.5},
    "WCDMA": {"scheduler": js.MLWDF(cap="user"), "policy": "Lyapunov", "harvest": "Markov", "traffic": "SteadyRate"}
    | {"traffic.deadline_s": 1, "backhaul.latency_s": 0.1, "battery.reconnect": 0.5},
}


def messages_while_tracing(cell, caplog):
    with caplog.at_level("INFO", logger="jaxsched"):
        jax.jit(lambda cell: js.simulate(cell, 64, 64).rate_bps).lower(cell)
    return [record.getMessage() for record in caplog.records if record.name == "jaxsched"]


@pytest.mark.slow
@pytest.mark.parametrize("name", BUSY_CELLS)
def test_no_operation_of_a_busy_cell_keeps_it_out_of_the_one_kernel(name, caplog):
    """Each JAX traces some functions to operations of other names."""
    assert messages_while_tracing(small(BUSY_CELLS[name]), caplog) == []


def test_an_operation_that_does_is_named(caplog):
    class Sorted(js.Scheduler):
        def step(self, state, cell):
            return cell.allocate(jnp.sort(cell.snr, axis=0)), state

    (message,) = set(messages_while_tracing(small({"scheduler": Sorted()}), caplog))
    assert "not one kernel" in message and "'sort'" in message


@on_x86_linux
@pytest.mark.slow
def test_scalar_loops_would_be_noticed(tmp_path, monkeypatch):
    compile_into(tmp_path, small(), monkeypatch, xla_backend_optimization_level=0)
    assert scalar_code(tmp_path)[0] > 0.5


def test_once_survives_even_where_one_kernel_could_take_all_its_uses(defaults):
    def butterfly(x, y):
        even, odd = once(x * y + x), once(x - 3 * y)
        return jnp.concatenate([jnp.flip(even + odd, 0), even - odd])

    def kernels(layout):
        program = compiled.traced_for(layout, butterfly).lower(jnp.ones((8, 64)), jnp.ones((8, 64)))
        return program.compile().as_text().count(" fusion(")

    assert kernels(CPU) == 3
    assert kernels(CPU._replace(hints=False)) == 1


@pytest.mark.slow
def test_a_callers_jit_gets_the_one_kernel_without_a_trial_of_its_own(defaults, monkeypatch):
    def rate(alpha):
        return js.rollout(small({"battery.alpha": alpha}), jax.random.key(0), 64).min_rate_bps

    assert compiled._takes_routine_kernels()
    monkeypatch.setattr(compiled, "_compiles", lambda *_: pytest.fail("the program was compiled on trial"))
    for function in (rate, jax.grad(rate)):
        assert re.search(r'call @one_kernel.*xla_cpu_small_call = "true"', jax.jit(function).lower(0.3).as_text())
    assert rate(0.3) > 0
    np.testing.assert_allclose(jax.jit(rate)(0.3), rate(0.3), rtol=1e-4)


@pytest.mark.slow
def test_a_channel_that_stands_still_compiles_without_a_word_from_xla(capfd, tmp_path):
    """Its gains are a broadcast, which XLA would move past one operation after another until it gave up."""
    channel = {"placement": "Listed", "fading": "NoFading", "data_path_loss_db": [130], "voice_path_loss_db": [135]}
    cell = js.scenarios.rural_macro().set({"harvest": "Grid", "channel": channel, "scheduler": "RoundRobin"})
    with internals.compilation_cache_replaced(ProgramCache(tmp_path)):
        assert js.simulate(cell, 2, 64).rate_bps.all()
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("policy", ["FixedFraction", "EnergyPrice"])
def test_the_program_for_a_long_table_is_as_small_as_that_for_a_short_one(policy):
    def lines(rows):
        table = js.RateTable(np.linspace(-6, 28, rows), np.linspace(0.15, 7.4, rows))
        cell = small({"radio": js.Ofdma(rates=table), "policy": policy})
        program = jax.jit(lambda key: js.rollout(cell, key, 40).rate_bps).lower(jax.random.key(0))
        return program.as_text().count("\n")

    assert lines(100) <= 1.1 * lines(12)
