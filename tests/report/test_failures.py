"""The page's single failures."""

import pytest

import kcn_pyomo as kcn
from kcn_pyomo.report.plots import Map
from tests.algorithms.test_surviving import square


def page(instance, solution, path):
    kcn.write_report(instance, solution, path)
    return path.read_text("utf-8")


def test_the_page_lists_failures_and_certifies_only_a_plan_that_survives(tmp_path, monkeypatch):
    marked, draw = [], Map.draw
    monkeypatch.setattr(Map, "draw", lambda *a, **k: (marked.append(k["dangerous"]), draw(*a, **k)))
    safe = kcn.solve(square(), survive="links")
    text = page(square(), safe, tmp_path / "safe.html")
    assert "Optimal: no placement that keeps every load at or under 0.9 after any one link" in text
    assert ("Of 5 single failures, none would overload" in text, marked) == (True, [[], []])
    text = page(square(), kcn.solve(square()), tmp_path / "plain.html")
    assert "Of 5 single failures, 2 would overload" in text
    assert [failure["link"] for failure in marked[-1]] == [["a", "u"], ["s", "a"]]
    with pytest.warns(kcn.InputWarning, match="does not survive here"):
        assert "No bound is given" in page(square(0.95), safe, tmp_path / "other.html")
