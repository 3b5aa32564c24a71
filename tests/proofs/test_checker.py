"""The checker on proofs that are written by hand, true and forged."""

import ast
import json
import math
import subprocess
import sys
import types
from fractions import Fraction
from pathlib import Path

import pytest

from kcn_pyomo.proofs import checker

SOURCE = Path(checker.__file__).read_text()
GONE = object()


def by_node(price, volume, paid, rent):
    rents = [{"room": rent} if isinstance(rent, int | float) else rent, {}]
    return {
        "by": "node",
        "prices": [price, 0],
        "volumes": [volume, 0],
        "paid": paid,
        "rents": rents,
    }


def by_item(price, volume, paid, rent):
    return by_node(price, volume, paid, rent) | {"by": "item"}


def split(item, held, barred, node="u"):
    return {"node": node, "item": item, "held": held, "barred": barred}


def line():
    """u holds a or b, and asks s for both. Holding a leaves a load of 1/4, which costs 1/3."""
    instance = {
        "format": "kcn-instance",
        "version": 2,
        "nodes": [{"id": "u", "capacity": 1}, {"id": "s"}],
        "links": [{"source": "s", "target": "u", "service_rate": 1}],
        "items": [{"id": "a", "servers": ["s"]}, {"id": "b", "servers": ["s"]}],
        "requests": [
            {"item": "a", "path": ["u", "s"], "rate": 0.5},
            {"item": "b", "path": ["u", "s"], "rate": 0.25},
        ],
    }
    claims = {"placement": {"u": ["a"]}, "cost": 0.333334, "lower_bound": 0.333333}
    head = {"format": "kcn-proof", "version": 1, "cost_function": "queue-size"}
    return head | claims | {"instance": instance, "tree": by_node(2, 0.25, [0.5, 0.5], 0.5)}


def diamond():
    """u asks s for x by way of a or b. Half each way loads four links to 1/2, and each costs 1."""
    instance = {
        "nodes": [{"id": node} for node in "uabs"],
        "links": [
            {"source": s, "target": t, "service_rate": 1} for s, t in ("au", "bu", "sa", "sb")
        ],
        "items": [{"id": "x", "servers": ["s"]}],
        "requests": [{"item": "x", "path": [*"uas"], "rate": 1}],
        "alternatives": [{"path": [*"ubs"]}],
    }
    prices = {"prices": [4] * 4 + [0] * 4, "volumes": [0.5] * 4 + [0] * 4}
    return line() | {
        "instance": line()["instance"] | instance,
        "placement": {},
        "routes": [{"request": 0, "path": [*path], "share": 0.5} for path in ("uas", "ubs")],
        "cost": 4,
        "lower_bound": 3.999999999999,
        "tree": {"by": "node", **prices, "paid": [8], "rents": [{}] * 4},
    }


def edited(base=line, /, **changes):
    """A keyword is the way to a value, with __ between the steps; `i` stands for the instance."""
    proof = base()
    for way, value in changes.items():
        *steps, last = (
            int(s) if s.isdigit() else {"i": "instance"}.get(s, s) for s in way.split("__")
        )
        place = proof
        for step in steps:
            place = place[step]
        if value is GONE:
            del place[last]
        elif isinstance(place, list):
            place[last : last + 1] = [value]
        else:
            place[last] = value
    return json.dumps(proof).encode()


def respelt(old, new):
    assert old in edited()
    return edited().replace(old, new, 1)


def bound_only(lower_bound, base=line, /, **changes):
    return edited(base, placement=None, cost=None, lower_bound=lower_bound, **changes)


def ring():
    """u holds a, from s, or b, from t. If s - u fails, a comes by way of t and overloads t - u
    unless u holds it. So u must, though b costs more: the load of b is 1/2, which costs 1."""
    ends = {"su": 4, "tu": 1, "st": 4}
    instance = {
        "nodes": [{"id": "u", "capacity": 1}, {"id": "s"}, {"id": "t"}],
        "links": [{"source": s, "target": t, "service_rate": ends[s + t]} for s, t in ends],
        "items": [{"id": "a", "servers": ["s"]}, {"id": "b", "servers": ["t"]}],
        "requests": [
            {"item": "a", "path": [*"us"], "rate": 1},
            {"item": "b", "path": [*"ut"], "rate": 0.5},
        ],
    }
    links = {"prices": [0, 2, 0, 0, 0, 0], "volumes": [0, 0.5, 0, 0, 0, 0], "limits": [10]}
    return line() | {
        "instance": line()["instance"] | instance,
        "survive": "links",
        "max_load": 0.6,
        "limits": [{"failure": [*"us"], "source": "t", "target": "u"}],
        "cost": 1,
        "lower_bound": 0.6,
        "tree": split(
            "a",
            {"by": "node", **links, "limits": [0], "paid": [0, 1, 0, 0], "rents": [{}] * 3},
            {"by": "node", **links, "paid": [0, 0, 10, 0], "rents": [{}] * 3},
        ),
    }


ANY_ROUTE = {"i__alternatives": GONE, "i__routing": "any"}
BOTH = {"placement": {"u": ["a", "b"]}, "cost": 0, "lower_bound": 0}
HOLDING_A, WITHOUT_A = by_node(2, 0.25, [0, 0.5], 0), by_node(4, 0.5, [2, 0], 0)
SIZED = {"i__nodes__0__capacity": 3, "i__items__0__size": 2, "i__items__1__size": 2}
SIZED |= {"i__items__2": {"id": "c", "servers": ["s"]}, "i__links__0__service_rate": 2}
CUT_OFF = {"survive": "links", "i__nodes__2": {"id": "v"}, "i__links__0__target": "v"}
CUT_OFF |= {"i__links__1": {"source": "v", "target": "u", "service_rate": 1}, "max_load": 0.1}
CUT_OFF |= {f"i__requests__{at}__path": [*"uvs"] for at in range(2)}
CUT_OFF |= {"limits": [{"failure": [*"vs"], "source": "v", "target": "u"}]}
CUT_OFF["tree"] = {
    "by": "node",
    "prices": [0] * 4,
    "volumes": [0] * 4,
    "paid": [0, 0],
    "limits": [1],
    "rents": [{}] * 3,
}

TRUE = {
    "one leaf": edited(),
    "a split": edited(tree=split("a", HOLDING_A, WITHOUT_A)),
    "by item": edited(tree=by_item(2, 0.25, [[0.5], [0.5]], 0.5)),
    "an item's tree": edited(tree=by_item(2, 0.25, [split("a", [0], [1]), [0.5]], 0.5)),
    "a node's tree": edited(
        **SIZED, tree=by_node(1, 0.5, [0.5, 0.5], split("a", {}, split("b", {}, {})))
    ),
    "room that no item can use": edited(
        **SIZED | {"i__items__2": {"id": "c", "servers": ["s"], "cacheable": False}},
        tree=by_node(1, 0.5, [0.5, 0.5], 0.25),
    ),
    "split requests": edited(diamond),
    "any route": edited(diamond, **ANY_ROUTE),
    "a failure": edited(ring),
    "a request cut off": edited(survive="links", max_load=0),
    "a bound alone": bound_only(0.333333),
    "hopeless": bound_only(
        "inf", i__links__0__service_rate=0.25, tree=by_node(1, 0, [0.25, 0.25], 0.25)
    ),
    "a load within 1e-12 of 1": bound_only(
        "inf", i__links__0__service_rate=0.25000000000001, tree=by_node(1, 0, [0.25, 0.25], 0.25)
    ),
    "whole numbers as ids": edited().replace(b'"a"', b"7"),
    "a weighted sum": edited(cost_function=" 5e-1 * queue-size*1+queue-size * .5 + 0E+0*load"),
}

NOT_PROVED = {
    "costs more than is claimed": [edited(cost=0.333333), edited(placement={"u": ["b"]})],
    "may cost less": [
        edited(lower_bound=0.333334),
        edited(i__nodes__0__capacity=2),
        edited(tree=split("a", HOLDING_A, by_node(0, 0, [0, 0], 0))),
        edited(tree=split("a", by_node(0, 0, [0, 0], 0), WITHOUT_A)),
        bound_only(
            4.001,
            diamond,
            **ANY_ROUTE,
            tree__prices=[9, 4, 9, 4] + [0] * 4,
            tree__paid=[18],
            tree__volumes=[2 / 3, 0.5] * 2 + [0] * 4,
        ),
        bound_only(
            4.001,
            diamond,
            **ANY_ROUTE,
            tree__prices=[9, 99, 9, 99] + [0] * 4,
            tree__paid=[18],
            tree__volumes=[2 / 3, 0] * 2 + [0] * 4,
        ),
        edited(ring, max_load=1),
        # Each of these would pass if one term of the bound were left out, or not cut off.
        bound_only(0.34, tree=by_node(2, 0.25, [9, 9], 9)),
        bound_only(0.34, tree=by_node(2, 0.25, [0.5, 0.5], 0)),
        bound_only(0.34, tree=by_node(2, 0.25, [0.5, 0.5], 9)),
        bound_only(0.34, tree=by_node(2, 0.25, [0.5, 0.5], {"refill": 9})),
        bound_only(0.34, tree=by_node(2, 0.75, [0.5, 0.5], 0.5)),
        bound_only(0.34, tree=by_node(8, 0, [2, 2], 2)),
        bound_only(0.34, tree=split("a", by_node(2, 0.25, [1, 0.5], 0), WITHOUT_A)),
        bound_only(0.34, tree=by_node(2, 0.25, [1, 0.5], split("a", {}, {}))),
        bound_only(0.34, tree=by_item(2, 0.25, [split("a", [0], [1]), [0.5]], 0.5)),
        bound_only(0.34, tree=by_item(2, 0.25, [[1], [0.5]], 9)),
        bound_only(4.001, diamond, tree__prices=[9] * 4 + [0] * 4, tree__paid=[18]),
        bound_only(
            4.001,
            diamond,
            tree__prices=[4, 9, 4, 9] + [0] * 4,
            tree__paid=[18],
            tree__volumes=[0.5, 2 / 3] * 2 + [0] * 4,
        ),
        bound_only(
            4.001,
            diamond,
            tree__prices=[9, 4, 9, 4] + [0] * 4,
            tree__paid=[18],
            tree__volumes=[2 / 3, 0.5] * 2 + [0] * 4,
        ),
    ],
    "failure overloads": [
        edited(ring, placement={"u": ["b"]}),
        edited(ring, max_load=0.499999999),
        edited(ring, survive="both", i__links__0__service_rate=1.5),
    ],
    "need not be survived": [edited(ring, survive="caches"), edited(ring, survive=None)],
    "may have a feasible placement": [
        bound_only("inf", **CUT_OFF),  # a request that is cut off loads no link
        bound_only("inf"),
        bound_only("inf", diamond, tree__prices=[1] * 4 + [0] * 4, tree__paid=[2]),
        bound_only(
            "inf", i__links__0__service_rate=0.250000000001, tree=by_node(1, 0, [0.25, 0.25], 0.25)
        ),
    ],
    "more than its capacity": [edited(**BOTH), bound_only("inf", i__pinned={"s": ["a"]})],
    "refill limit": [edited(i__nodes__0__refill=0, i__current={"u": ["b"]})],
    "not cacheable": [edited(i__items__0__cacheable=False)],
    "pin is missing": [edited(i__pinned={"u": ["b"]}, i__nodes__0__capacity=2, lower_bound=0)],
    "unstable": [edited(i__links__0__service_rate=0.2), edited(diamond, routes=[])],
    "add up to 1": [
        edited(diamond, routes__1=GONE),
        edited(diamond, routes__0__share=0.4999999999),
    ],
    "route is not open": [
        edited(diamond, **ANY_ROUTE, routes__0__path=[*"as"], lower_bound=0),
        edited(
            diamond, **ANY_ROUTE, i__nodes__2__capacity=1, placement={"b": ["x"]}, lower_bound=0
        ),
        edited(diamond, i__alternatives=GONE, lower_bound=0),
        edited(diamond, routes__0__path=["s"], lower_bound=0),
        edited(diamond, i__nodes__1__capacity=1, placement={"a": ["x"]}, lower_bound=0),
        edited(diamond, i__alternatives__0={"path": [*"ubsa"], "for": "served"}, lower_bound=0),
        edited(diamond, i__alternatives__0__path=[*"ub"], routes__1__path=[*"ub"], lower_bound=0),
    ],
    "pair is not open": [
        edited(tree=split("a", HOLDING_A, WITHOUT_A, node="z")),
        edited(tree=split("a", HOLDING_A, split("a", HOLDING_A, WITHOUT_A))),
        edited(tree=split("a", split("a", HOLDING_A, WITHOUT_A), WITHOUT_A)),
        edited(tree=split("a", HOLDING_A, HOLDING_A, node="s")),
    ],
}

NO_PROOF = {
    "cannot be read as JSON": [b"", edited()[:-1], b"\xff" + edited(), b"[" * 100_000],
    "nests over": [edited(i__meta=json.loads("[" * 500 + "]" * 500))],
    "over 100 characters": [respelt(b"0.333333", b"0." + b"3" * 99), respelt(b"0.25", b"1" * 5000)],
    "is no number": [edited(cost=math.nan), edited(cost=math.inf), edited(i__meta=-math.inf)],
    "exponent": [respelt(b"0.333334", b"1e400"), respelt(b"0.333333", b"1e-400")],
    "given twice": [
        respelt(b'"cost":', b'"cost": 0, "cost":'),
        edited(placement={"u": ["a", "a"]}),
        edited(i__nodes__2={"id": "u", "capacity": 2}),
        edited(i__items__2={"id": "a", "servers": ["s"]}),
        edited(i__links__1={"source": "s", "target": "u", "service_rate": 9}),
    ],
    "wrong type": [
        b"[]",
        edited(cost=True),
        edited(version=True),
        edited(lower_bound="0.3"),
        edited(lower_bound=None),
        edited(i__nodes__0__capacity=1.5),
        edited(i__links__0__service_rate=True),
        edited(i__items__0__cacheable=0),
        edited(placement={"u": "a"}),
        edited(tree=split("a", HOLDING_A, None)),
        edited(tree__paid__0=False),
    ],
    "unknown key": [edited(i__speed=1), edited(tree__rents__0__bonus=1), edited(note="")],
    "unknown value": [edited(version=2), edited(format="kcn-solution"), edited(tree__by="magic")],
    "is negative": [
        edited(tree__prices__1=-1),
        edited(tree__rents__1={"room": -1}),
        edited(i__requests__1__rate=-0.25),
        edited(cost_function="queue-size + -1*load"),
    ],
    "there is no": [
        edited(tree=GONE),
        edited(i__links__0__service_rate=GONE),
        edited(tree={"node": "u", "item": "a", "held": HOLDING_A}),
        edited(placement={"u": ["z"]}),
        # In an item's tree, a split on another item would be paid for twice.
        edited(tree=by_item(2, 0.25, [split("b", [0.5], [0.5]), [0.5]], 0.5)),
    ],
    "wrong length": [edited(tree__rents=[]), edited(tree__paid=[0.5]), edited(tree__prices=[2])],
    "joins a node to itself": [
        edited(i__links__1={"source": "u", "target": "u", "service_rate": 1})
    ],
    "items of one size": [edited(i__links__0__queue="M/D/1", i__items__1__size=2)],
    "first server": [edited(i__requests__0__path=["u"]), edited(i__items__1__servers=["u", "s"])],
    "faulty item": [
        edited(i__items__0__servers=["z"]),
        edited(i__items__1__size=0),
        edited(i__items__2={"id": "c", "servers": []}),
    ],
    "empty, or has a loop": [
        edited(i__requests__0__path=[]),
        edited(diamond, i__requests__0__path=[*"ubuas"]),
    ],
    "leaves the links": [edited(diamond, i__alternatives__0__path=[*"us"])],
    "names an unknown node": [edited(placement={"u": ["a"], "z": ["b"]})],
    "unknown queue": [edited(i__links__0__queue=q) for q in ("M/G/1", "M/M/100001", "M/M/0")],
    "rate or weight is 0": [edited(i__links__0__service_rate=0), edited(i__links__0__weight=0)],
    "fixed paths only": [edited(diamond, survive="links", max_load=9)],
    "unknown cost": [edited(cost_function="queue-size*load"), edited(cost_function="")],
    "unknown request": [edited(routes=[{"request": 2, "path": ["u"], "share": 1}])],
    "go together": [edited(placement=None), edited(cost=None)],
}
REFUSALS = [
    pytest.param(data, verdict, reason, id=f"{reason} {at}")
    for verdict, table in (("NotProved", NOT_PROVED), ("NotAProof", NO_PROOF))
    for reason, files in table.items()
    for at, data in enumerate(files)
]


def refuses(module, data, verdict, reason):
    try:
        module.check(data)
    except Exception as refusal:
        return type(refusal).__name__ == verdict and reason in str(refusal)
    return False


def passes_the_tests(module):
    """Those of this file, in short."""
    module.MOST_BYTES = 200_000
    return all(refuses(module, *refusal.values) for refusal in REFUSALS) and refuses(
        module, edited() + b" " * 200_000, "NotAProof", "bytes"
    )


def mutant(source):
    module = types.ModuleType("mutant")
    exec(compile(source, "mutant", "exec"), vars(module))
    return module


@pytest.mark.parametrize("name", TRUE)
def test_true_proofs_pass(name):
    assert checker.check(TRUE[name])["format"] == "kcn-proof"


@pytest.mark.parametrize(("data", "verdict", "reason"), REFUSALS)
def test_forgeries_are_refused(data, verdict, reason):
    with pytest.raises(getattr(checker, verdict), match=reason):
        checker.check(data)


def test_no_check_can_be_removed():
    assert passes_the_tests(mutant(SOURCE))
    calls = [
        node
        for node in ast.walk(ast.parse(SOURCE))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "require"
    ]
    assert len(calls) == SOURCE.count(" require(") - 1 > 30
    for call in calls:
        lines = SOURCE.splitlines()
        lines[call.lineno - 1] = lines[call.lineno - 1].replace("require(", "slice(", 1)
        assert not passes_the_tests(mutant("\n".join(lines))), ast.unparse(call)


@pytest.mark.parametrize(
    ("term", "weakened"),
    [
        ("min(units(u), ", "max(units(u), "),
        ("total += value\n", "pass\n"),
        ("total += max(profit - for_refill * self.fetch(item), 0)", "pass"),
        ("max(profit - for_refill * self.fetch(item), 0)", "profit - for_refill"),
        ("total = for_room * self.room + ", "total = "),
        (" + for_refill * self.refill", ""),
        ("(point - 1, point)", "(point - 1, 0)"),
        ("self.last - point", "0"),
        ("-stop[1]", "stop[1]"),
        ("0 if self.may_split else ", ""),
        ("if self.claim.any_route:", "if False:"),
        ("self.edges if self.any_route else listed", "listed"),
        (" and way[0] == paths[0][0]", ""),
        (" and has(way[-1])", ""),
        ("total -= units(", "units("),
        (" and path[-1] in item.servers", ""),
        ("() if {node} == failure else ", ""),
        ("10**9", "10**8"),
        ("bound -= max(", "bound -= min("),
        ("bound += min(", "bound += max("),
        ("bound = -sum(unused.values())", "bound = 0"),
        ("max(min(Leaf", "max(max(Leaf"),
        ("self.case, alone)", "self.case, self.claim.items)"),
        ('yield from leaves(split["held"]', '(split["held"]'),
        ('yield from leaves(split["barred"]', '(split["barred"]'),
        ("10**12", "10**11"),
    ],
)
def test_no_term_of_the_bound_can_be_removed(term, weakened):
    assert SOURCE.count(term) == 1
    assert not passes_the_tests(mutant(SOURCE.replace(term, weakened)))


@pytest.mark.parametrize("servers", [1, 2, 7, 60])
@pytest.mark.parametrize("load", [Fraction(0), Fraction(1, 3), Fraction(9999, 10000)])
def test_erlang_c_is_rounded_to_either_side(servers, load):
    given = {"queue": f"M/M/{servers}", "service_rate": 1, "latency": 0, "price": 0, "weight": 1}
    weight = dict.fromkeys(checker.COSTS, Fraction(0)) | {"requests": 1, "mean size": 1}
    link = checker.Link(given, weight | {"wait-probability": 1}, Fraction(servers), Fraction(0))
    terms = [(servers * load) ** n / math.factorial(n) for n in range(servers + 1)]
    exact = terms[-1] / (1 - load) / (sum(terms[:-1]) + terms[-1] / (1 - load))
    low, high = (link.queue_cost(load * servers, side) for side in (checker.DOWN, checker.UP))
    assert low <= exact <= high < low + Fraction(1, 10**70)


def test_a_step_is_taken_off_where_loads_lie_on_no_grid():
    """The best volume, 1/2, is no multiple of the step. The bound must not pass the optimum."""
    lower = checker.bounds(checker.check(edited(diamond)))[1]
    assert 4 - Fraction(1, 10**28) < lower < 4 - Fraction(1, 10**30)


def test_it_is_short_and_needs_only_the_standard_library():
    tree = list(ast.walk(ast.parse(SOURCE)))
    imported = {node.module for node in tree if isinstance(node, ast.ImportFrom)}
    imported |= {name.name for node in tree if isinstance(node, ast.Import) for name in node.names}
    assert {name.partition(".")[0] for name in imported} <= sys.stdlib_module_names
    assert len(SOURCE.splitlines()) <= 500
    assert not [node for node in tree if isinstance(getattr(node, "value", None), float)]
    assert "float" not in {getattr(node, "id", None) for node in tree}


@pytest.mark.parametrize("name", TRUE)
def test_no_float_arises(name):
    """As one would from a quotient of two ints."""
    seen = set()

    def watch(frame, _, result):
        if frame.f_code.co_filename == checker.__file__:
            own = getattr(frame.f_locals.get("self"), "__dict__", {})
            seen.update(map(type, [result, *frame.f_locals.values(), *own.values()]))

    sys.setprofile(watch)
    try:
        checker.check(TRUE[name])
    finally:
        sys.setprofile(None)
    assert Fraction in seen
    assert float not in seen


@pytest.mark.parametrize(
    ("data", "status", "says"),
    [
        (edited(), 0, "Proved: lower_bound 0.333333, cost 0.333334"),
        (edited(lower_bound=0.333334), 1, "Not proved"),
        (respelt(b"0.333334", b"1e999999999"), 2, "exponent"),
        (edited(placement={"u": ["\x1b[2J"]}), 2, "Not a proof"),
    ],
    ids=["true", "false", "huge", "control characters"],
)
def test_it_runs_alone(tmp_path, data, status, says):
    (tmp_path / "checker.py").write_text(SOURCE)
    (tmp_path / "proof.json").write_bytes(data)
    command = [sys.executable, "-I", "-S", "checker.py", "proof.json"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert (run.returncode, run.stderr) == (status, "")
    assert says in run.stdout
    assert run.stdout.strip().isprintable()
