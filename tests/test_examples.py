"""The manual's examples and the design models, run as a reader would run them.

Each page's `python` and `sh` blocks run in order, in a folder of their own. A `bash` block is a
command that installs something or takes minutes, and is not run. A block that starts with a
comment such as `# mine.py` is saved under that name.
"""

import re
import runpy
import shlex
from pathlib import Path

import pytest

import kcn_pyomo as kcn
from tests.benchmarking.conftest import no_workers  # noqa: F401
from tests.cases import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|json)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda page: page.name
)
@pytest.mark.usefixtures("no_workers")
def test_examples_run_and_print_what_they_say(page, kcn_command, capsys):
    for folder in ("instances", "solvers"):
        Path(folder).symlink_to(ROOT / folder)
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if named := re.match(r"# (\w+\.py)\n", code):
            Path(named[1]).write_text(code)
        elif language == "python":
            exec(compile(code, page, "exec"), names)
            promised = re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
            printed = capsys.readouterr().out.splitlines()
            assert [line for line in promised if line not in printed] == []
        elif language == "json":
            Path("example.json").write_text(code)
            (kcn.read_instance if "kcn-instance" in code else kcn.read_solution)("example.json")
        else:
            for line in code.replace("\\\n", "").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                run = kcn_command(*arguments)
                assert (program, run.status) == ("kcn", 0), run.err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_way_from_the_paper_names_code_and_tests_that_exist():
    table = (ROOT / "docs/architecture.md").read_text("utf-8").split("\n## ")[3]
    files = [*(ROOT / "kcn_pyomo").rglob("*.py"), *(ROOT / "tests").rglob("*.py")]
    defined = re.findall(r"(?:def|class) (\w+)", "".join(f.read_text("utf-8") for f in files))
    named = set(re.findall(r"[`.](\w+)(?=[`.][ ,\w])", table[table.index("|") :]))
    assert len(named) > 40
    assert named - set(defined) == set()


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs/python.md").read_text("utf-8")
    assert [
        name for name in kcn.__all__ if getattr(kcn, name) and f"`{name}" not in reference
    ] == []


@pytest.mark.parametrize("model", sorted((ROOT / "models").glob("*.py")), ids=lambda m: m.stem)
def test_models_are_solved_to_optimality(model, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # one of them draws a picture
    assert runpy.run_path(str(model))["result"].status == "optimal"
    assert "(optimal)" in capsys.readouterr().out


def test_ready_instances_are_what_the_makefile_makes(kcn_command):
    Path("instances").mkdir()
    commands = re.findall(r"/kcn (generate .*)", (ROOT / "Makefile").read_text())
    for arguments in map(str.split, commands):
        kcn_command(*arguments)
        assert kcn.read_instance(arguments[-1]) == kcn.read_instance(ROOT / arguments[-1])
    assert len(commands) == len(list((ROOT / "instances").glob("*.json")))
