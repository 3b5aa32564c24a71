import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main

import kcn_pyomo as kcn
from kcn_pyomo.cli.main import app
from tests import cases

PATH = cases.ROOT / "instances/path.json"
REFERENCE = cases.ROOT / "tests/reference"


def test_solve_writes_what_it_prints_and_evaluate_agrees(kcn_command):
    solved = kcn_command(
        "solve", PATH, "--method", "exact", "--cost", "delay", "--json", "-o", "s.json"
    )
    assert (solved.status, solved.err, solved.out) == (0, "", Path("s.json").read_text())
    assert solved.json.keys() == {
        *("format", "version", "method", "cost_function", "status", "stop_reason", "cost"),
        *("baseline_cost", "gain", "lower_bound", "gap", "ratio", "placement", "seconds"),
    }
    priced = kcn_command("evaluate", PATH, "s.json", "--json").json
    assert (priced["cost"], priced["stable"]) == (solved.json["cost"], True)


def test_placements_and_links_as_csv(kcn_command):
    assert "Optimal" in kcn_command("solve", "path", "-o", "p.csv", "--links", "l.csv").out
    assert Path("p.csv").read_text().split() == ["node,item", "u,1", "w,2"]
    assert len(Path("l.csv").read_text().splitlines()) == 7
    assert "0.00250627" in kcn_command("evaluate", "path", "p.csv").out


def test_no_stable_placement(kcn_command):
    run = kcn_command("solve", REFERENCE / "hopeless.json", "--json", "-o", "s.json")
    assert (run.status, run.json["status"], run.json["cost"]) == (1, "infeasible", None)
    assert kcn_command("evaluate", REFERENCE / "hopeless.json", "s.json").status == 2
    Path("empty.csv").write_text("node,item\n")
    priced = kcn_command("evaluate", REFERENCE / "hopeless.json", "empty.csv", "--json").json
    assert (priced["cost"], priced["stable"]) == (None, False)
    simulated = kcn_command("simulate", REFERENCE / "hopeless.json", "empty.csv")
    assert (simulated.status, "unstable" in simulated.out) == (1, True)
    assert kcn_command("stability", REFERENCE / "hopeless.json", "--json").json["upper_bound"] < 1


def test_simulate_sets_a_policy_beside_the_placement(kcn_command):
    run = kcn_command("simulate", "path", "--policy", "fifo", "--requests", 300, "--json").json
    assert run["delay"].keys() == run["queue_size"].keys() == {"mean", "low", "high", "predicted"}
    assert run["optimised"]["delay"]["mean"] < run["delay"]["mean"]


def test_labels_are_not_markup_or_control_codes(kcn_command):
    Path("i.json").write_text(PATH.read_text().replace('"u"', r'"[/bold]:smile:\u001b[2J"'))
    assert r"[/bold]:smile:\x1b[2J" in kcn_command("solve", "i.json").out


def changed(change):
    content = json.loads(PATH.read_text())
    change(content)
    return json.dumps(content)


def sized(size, **link):
    content = json.loads(PATH.read_text()) | {"version": 2}
    content["items"][1]["size"] = size
    content["links"][0] |= link
    return json.dumps(content)


def request(**fields):
    return changed(lambda c: c["requests"].append({"item": "2", "rate": 1, **fields}))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "is empty"),
        ('{"format": "kcn-instance",\n oops}', "line 2, column 2"),
        ('{"format": "kcn-instance", "format": 1}', "'format' appears twice"),
        ("[1]", "not a kcn-instance file"),
        (changed(lambda c: c.update(version=4, novelty=1)), "version 4"),
        (
            changed(lambda c: c["nodes"][1].update(capacty=1)),
            "nodes[1] has the unknown key 'capacty'. Did you mean 'capacity'?",
        ),
        (changed(lambda c: c.pop("links")), "lacks the key 'links'"),
        (
            changed(lambda c: c["nodes"][0].update(capacity=1.5)),
            "nodes[0].capacity must be a whole",
        ),
        (changed(lambda c: c["nodes"].append({"id": "u"})), "'u' is used twice"),
        (
            changed(lambda c: c["links"][0].update(service_rate="fast")),
            "links[0].service_rate must be a number",
        ),
        (changed(lambda c: c["links"][0].update(service_rate=0)), "links[0].service_rate"),
        (changed(lambda c: c["links"][0].update(queue="M/G/1")), "links[0].queue"),
        *((sized(size), "items[1].size must be a whole number") for size in (0, -5, 2.5)),
        (sized(2, queue="M/D/1"), "is M/D/1, which serves every object in the same time"),
        (changed(lambda c: c["links"].pop()), "can be reached from 'u'"),
        (changed(lambda c: c.update(pinned={"u": ["1", "2"]})), "over the node's capacity"),
        (request(source="uu"), "requests[2]: unknown node 'uu'. Did you mean 'u'?"),
        (request(source="u\u0308").replace('"u"', '"ü"'), "It looks the same, but"),
        (request(source="u", item="3"), "requests[2].item: unknown item"),
        (request(source="u", rate=-1), "requests[2].rate"),
        (request(source="u", rate=float("nan")), "requests[2].rate"),
        (request(path=list("uwuwz")), "Remove the loop"),
        (request(path=list("uz")), "no link joins them"),
        (request(path=list("uw")), "not a server"),
        (request(path=list("zwuv"), item="2"), "not a server"),
        (request(), "Give it a source or a path"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_bad_file_gets_one_message_and_nothing_is_lost(kcn_command, text, words):
    Path("bad.json").write_text(text)
    Path("out.json").write_text("precious")
    run = kcn_command("solve", "bad.json", "-o", "out.json")
    assert (run.status, run.out, run.err.count("\n")) == (2, "", 1)
    assert run.err.startswith("Error: bad.json")
    assert words in run.err
    assert Path("out.json").read_text() == "precious"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("solve gaent", "Did you mean 'geant'?"),
        ("solve .", "Cannot read"),
        ("solve path --method gredy", "Did you mean 'greedy'?"),
        ("solve path --method cgt0", "order"),
        ("solve path --cost speed", "queue-size"),
        ("solve path --cost delay+", "delay+"),
        ("solve path --cost delay-price", "delay-price"),
        ("solve path --gap nan", "gap"),
        ("solve path --gap wide", "--gap"),
        ("solve path --time-limit -1", "time limit"),
        ("solve path --seed -1", "seed"),
        ("solve path --steps 0", "steps"),
        ("solve path -m cgt --rounding up", "swap, pipage"),
        ("solve path -o no/such/s.json", "no folder"),
        ("export path -o model.txt", ".mps or .lp"),
        ("bench path -m mine.py -o out", "mine.py:solve"),
        ("bench path --seeds 0 -o out", "seeds"),
        ("bench path --cost speed -o out", "queue-size"),
        ("simulate path --policy mru", "lru, lfu, fifo"),
        ("inspect topozoo/Geant2021", "Did you mean 'topozoo/Geant20"),
    ],
)
def test_a_bad_option(kcn_command, arguments, words):
    run = kcn_command(*arguments.split())
    assert (run.status, run.out) == (2, "")
    assert words in run.err
    assert not list(Path().iterdir())


@pytest.mark.parametrize("command", list(typer.main.get_command(app).commands))
def test_every_command_has_help_and_is_in_the_manual(kcn_command, command):
    run = kcn_command(command, "--help")
    manual = (cases.ROOT / "docs/cli.md").read_text("utf-8")
    flags = {word.strip(",;.") for word in run.out.split() if word.startswith("--")} - {"--help"}
    assert run.status == 0
    assert [name for name in (f"kcn {command}", *flags) if name not in manual] == []


@pytest.mark.parametrize(
    ("command", "own"), [("generate", "name file"), ("bench", "folder instances methods")]
)
def test_options_that_are_passed_on_by_name_have_the_librarys_names(command, own):
    options = {option.name for option in typer.main.get_command(app).commands[command].params}
    assert options - getattr(kcn, command).__kwdefaults__.keys() == set(own.split())


def test_help_explains_the_arguments(kcn_command):
    assert "An instance file" in kcn_command("solve", "--help").out


def test_a_missing_extra_gives_the_command_that_installs_it(kcn_command, monkeypatch):
    monkeypatch.setitem(sys.modules, "ciw", None)
    assert 'pip install ".[sim]"' in kcn_command("simulate", "path").err


@pytest.mark.parametrize(
    ("arguments", "unused"), [("--help", {"pyomo", "numpy"}), ("solve path", {"pyomo", "networkx"})]
)
def test_a_quick_command_imports_no_slow_library_that_it_does_not_use(arguments, unused):
    command = [sys.executable, "-X", "importtime", "-m", "kcn_pyomo", *arguments.split()]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split()[-1] for line in run.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & unused


def test_ctrl_c_still_writes_the_best_so_far(tmp_path):
    arguments = ["solve", "geant", "-m", "cgt", "--steps", "100000000", "-o", tmp_path / "s.json"]
    talkative = "from kcn_pyomo.cli import main, terminal; terminal._QUIET_SECONDS = 0; main.main()"
    with subprocess.Popen(
        [sys.executable, "-c", talkative, *arguments],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
    ) as run:
        next(line for line in run.stderr if b"continuous greedy: step 20" in line)
        run.send_signal(signal.SIGINT)
        run.communicate()
        assert run.returncode == 130
    solution = json.loads((tmp_path / "s.json").read_text())
    assert solution["stop_reason"] == "interrupted"
    assert solution["gain"] > 0
