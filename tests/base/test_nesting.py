"""Input that is nested beyond Python's stack is refused for that cause."""

import pytest

import jaxsched as js

DEEP = "[" * 20_000 + "]" * 20_000


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (js.read_weather, DEEP),
        (js.read_weather, '{"hourly": ' + DEEP + "}"),
        (js.load_scenario, f"period_s = {DEEP}"),
        (js.load_scenario, "a." * 3000 + "b = 1"),
    ],
    ids=["list", "object", "array", "table"],
)
def test_a_file_that_is_nested_too_deeply_says_so(tmp_path, read, text):
    (tmp_path / "deep").write_text(text)
    with pytest.raises(ValueError, match="nested too deeply"):
        read(tmp_path / "deep")


def test_so_does_a_flag(cli):
    code, _, log = cli("run", "--set", f"battery.alpha={DEEP}")
    assert code == 2 and "nested too deeply" in log
