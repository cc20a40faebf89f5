import json
import sys

import pytest

from jaxsched.cli import closed_forms, graph_trial, selftest


@pytest.mark.slow
def test_check_passes_here_and_names_the_device(cli):
    code, out, _ = cli("check")
    assert code == 0 and out.count(" ok") == 7 and out.count("```") == 2
    assert "1 x cpu" in out and "million periods a second" in out and "one kernel a block" in out


@pytest.mark.slow
def test_check_fails_on_a_device_that_is_slightly_wrong(cli, monkeypatch):
    allocate = selftest.allocate
    monkeypatch.setattr(selftest, "allocate", lambda w, snr, **caps: allocate(w, snr * 1.001, **caps))
    allocations = selftest._checks()[:1]
    monkeypatch.setattr(selftest, "_checks", lambda: allocations)
    monkeypatch.setattr(selftest, "_speed", dict)
    code, out, _ = cli("check", "--json")
    assert code == 1 and not json.loads(out)["passed"] and 1e-4 < json.loads(out)["errors"]["allocations"] < 2e-3
    assert "JAXSCHED_PLAIN=1" in cli("check")[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "path", "factor"),
    [
        ("Jakes", "channel.fading.speed_m_s", 1.15),
        ("OFDMA", "power.max_traffic_w", 1.05),
        ("queues", "traffic.size_bits", 1.05),
        ("sleep", "sleep.after_s", 1.2),
    ],
)
def test_each_closed_form_notices_a_part_that_is_slightly_wrong(name, path, factor, monkeypatch):
    simulate = closed_forms.simulate

    def wrong(cell, *size, **options):
        return simulate(cell.set({path: factor * cell.get(path)}), *size, **options)

    monkeypatch.setattr(closed_forms, "simulate", wrong)
    ((error_of, allowed),) = [check[1:] for check in selftest._checks() if check[0] == name]
    assert error_of() > allowed


def report(numbers=(1, 2), speed=200, refused=False):
    return f"print({json.dumps({'numbers': numbers, 'periods_per_s': speed, 'refused': refused})!r})"


@pytest.mark.parametrize(
    ("child", "advice"),
    [
        ("import os; os.kill(os.getpid(), 9)", "Leave JAXSCHED_CUDA_GRAPH unset: with it, the process ended"),
        (report(numbers=(1, 2.1)), "Leave JAXSCHED_CUDA_GRAPH unset: with it, the numbers differ by 0.05"),
        (report(numbers=(1, float("nan"))), "Leave JAXSCHED_CUDA_GRAPH unset: with it, the numbers differ"),
        (report(refused=True), "Leave JAXSCHED_CUDA_GRAPH unset: XLA refuses"),
        (report(speed=100), "Leave JAXSCHED_CUDA_GRAPH unset: it gives the same numbers, at 1 times"),
        ("import os; os.environ['JAXSCHED_CUDA_GRAPH'];" + report(), "Set JAXSCHED_CUDA_GRAPH=1: it gives the same"),
    ],
)
def test_the_graph_is_advised_only_if_it_lives_agrees_and_is_faster(monkeypatch, child, advice):
    monkeypatch.setattr(graph_trial, "_COMMAND", (sys.executable, "-c", child))
    monkeypatch.setattr(graph_trial, "numbers", lambda: [1, 2])
    assert graph_trial.advice(graph_trial.Speed(100, 16)).startswith(advice)


@pytest.mark.slow
def test_the_real_child_reports_the_numbers_of_its_parent():
    assert "it gives the same numbers" in graph_trial.advice(graph_trial.Speed(1e6, 16))
