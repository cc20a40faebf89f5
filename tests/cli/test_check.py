import json

import pytest

from jaxsched.cli import selftest


@pytest.mark.slow
def test_check_passes_here_and_names_the_device(cli):
    code, out, _ = cli("check")
    assert code == 0 and out.count(" ok") == 3 and out.count("```") == 2
    assert "1 x cpu" in out and "million periods a second" in out and "one kernel a block" in out


def test_check_fails_on_a_device_that_is_slightly_wrong(cli, monkeypatch):
    allocate = selftest.allocate
    monkeypatch.setattr(selftest, "allocate", lambda w, snr, **caps: allocate(w, snr * 1.001, **caps))
    monkeypatch.setattr(selftest, "_CHECKS", selftest._CHECKS[:1])
    monkeypatch.setattr(selftest, "_speed", dict)
    code, out, _ = cli("check", "--json")
    assert code == 1 and not json.loads(out)["passed"] and 1e-4 < json.loads(out)["errors"]["allocations"] < 2e-3
    assert "JAXSCHED_PLAIN=1" in cli("check")[1]
