"""What differs between systems, and numbers that overflow: neither may give a traceback."""

import json
import sys
from types import SimpleNamespace

import pytest
import typer.core

from kcn_pyomo.cli.main import main
from tests import cases


def test_on_windows_a_pattern_reaches_us_as_it_was_typed(monkeypatch, tmp_path, capsys):
    (tmp_path / "other.json").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(typer.core, "os", SimpleNamespace(**vars(typer.core.os) | {"name": "nt"}))
    monkeypatch.setattr(sys, "argv", ["kcn", "solve", "*.json"])
    with pytest.raises(SystemExit):
        main()
    assert "*.json" in capsys.readouterr().err


@pytest.mark.parametrize("number", ["1e999", "9" * 400], ids=["exponent", "digits"])
@pytest.mark.parametrize(
    ("part", "key"),
    [("links", "service_rate"), ("requests", "rate"), ("nodes", "capacity"), ("items", "size")],
)
def test_a_number_that_overflows(kcn_command, tmp_path, part, key, number):
    content = json.loads((cases.ROOT / "instances/path.json").read_text()) | {"version": 2}
    for record in content[part]:
        record[key] = "NUMBER"
    (tmp_path / "big.json").write_text(json.dumps(content).replace('"NUMBER"', number))
    run = kcn_command("solve", "big.json")
    assert (run.status, run.err[:6]) == (2, "Error:")
