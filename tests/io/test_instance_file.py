import gzip
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kcn_pyomo as kcn
from tests import cases

PATH = cases.ROOT / "instances/path.json"
json_values = st.recursive(
    st.none() | st.integers(-(2**53), 2**53) | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3)
    ),
    max_leaves=5,
)


either_form = pytest.mark.parametrize("name", ["i.json", "i.npz"])


@either_form
@settings(max_examples=50)
@given(
    cases.randoms, st.lists(st.text(max_size=6), min_size=6, max_size=6, unique=True), json_values
)
def test_an_instance_comes_back_as_it_was_written(tmp_path, name, rng, names, meta):
    draft = cases.random_instance(rng, most_placements=2000)
    instance = kcn.Instance(
        [kcn.Node(names[n], draft.capacity[n], (rng.random(), n), meta) for n in draft.nodes],
        [
            kcn.Link(
                names[e.source], names[e.target], e.service_rate, e.queue, rng.uniform(1, 2), meta
            )
            for e in draft.links
        ],
        [
            kcn.Item(item, [names[s] for s in servers], meta)
            for item, servers in draft.servers.items()
        ],
        [
            kcn.Request(
                r.item,
                names[r.source],
                r.rate,
                rng.choice([None, [names[n] for n in r.path]]),
                meta,
            )
            for r in draft.requests
        ],
        pinned={names[node]: held for node, held in draft.pinned.items()},
        name=names[0],
        meta=meta,
    )
    kcn.write_instance(instance, tmp_path / name)
    assert kcn.read_instance(tmp_path / name) == instance


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "gzip"])
def test_however_it_was_saved(tmp_path, encoding):
    text = PATH.read_text().replace("\n", "\r\n")
    (tmp_path / "i").write_bytes(
        gzip.compress(text.encode()) if encoding == "gzip" else text.encode(encoding)
    )
    assert kcn.read_instance(tmp_path / "i") == kcn.read_instance(PATH)


def test_integer_ids_are_text_and_large_files_read_the_same(tmp_path):
    (tmp_path / "i.json").write_text(PATH.read_text().replace('"1"', "1") + " " * 6_000_000)
    assert kcn.read_instance(tmp_path / "i.json") == kcn.read_instance(PATH)


def test_labels_that_would_merge_are_not_written(tmp_path):
    with pytest.raises(kcn.InputError, match="both be written as '1'"):
        kcn.write_instance(kcn.Instance([kcn.Node(1), kcn.Node("1")], [], [], []), tmp_path / "i")
    assert not list(tmp_path.iterdir())


def with_every_key():
    return kcn.Instance(
        [kcn.Node("u", 10**15 + 1, refill=0), kcn.Node("v", 3, (0.5, 2.0), [1], 3), kcn.Node("w")],
        [
            kcn.Link("w", "u", None, latency=0.25, price=1e-11),
            kcn.Link("v", "u", 40.0, "M/M/2", 2.0, {"a": None}),
            kcn.Link("w", "v", 50.0),
        ],
        [kcn.Item("a", ["w"], "m", size=10**15 + 1), kcn.Item("rest", ["w"], cacheable=False)],
        [kcn.Request("a", "u", 0.0, meta=0), kcn.Request("rest", rate=0.1, path=["u", "v", "w"])],
        unit="B",
        alternatives=[{"path": ["u", "v"]}, {"path": ["u", "v", "w"], "for": "served"}],
        current={"u": ["a"]},
        pinned={"u": ["a"]},
    )


@either_form
def test_version_2_comes_back_as_it_was_written(tmp_path, name):
    kcn.write_instance(with_every_key(), tmp_path / name)
    assert kcn.read_instance(tmp_path / name) == with_every_key()


def test_the_forms_convert_without_loss(tmp_path):
    kcn.write_instance(with_every_key(), tmp_path / "first.json")
    kcn.write_instance(kcn.read_instance(tmp_path / "first.json"), tmp_path / "i.NPZ")
    kcn.write_instance(kcn.read_instance(tmp_path / "i.NPZ"), tmp_path / "second.json")
    first, second = (json.loads((tmp_path / f"{n}.json").read_text()) for n in ("first", "second"))
    assert first == second


@either_form
def test_what_could_not_be_read_is_not_written(tmp_path, name, monkeypatch):
    deep = json.loads("[" * 98 + "]" * 98)
    for meta, words in (deep, "nested over 100"), (object(), "Keep meta to text"):
        with pytest.raises(kcn.InputError, match=words):
            kcn.write_instance(kcn.Instance([kcn.Node(1, meta=meta)], [], [], []), tmp_path / name)
    monkeypatch.setattr("kcn_pyomo.io.documents.MOST_BYTES", 100)
    with pytest.raises(kcn.InputError, match="the most that can be read"):
        kcn.write_instance(with_every_key(), tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("section", "key", "value"),
    [
        (None, "unit", "B"),
        (None, "alternatives", [{"path": ["u", "w"], "for": "served"}]),
        (None, "current", {"u": ["2"]}),
        ("nodes", "refill", 0),
        ("links", "service_rate", None),
        ("links", "latency", 0.5),
        ("links", "price", 2.0),
        ("items", "size", 7),
        ("items", "cacheable", False),
    ],
)
def test_each_new_key_needs_version_2_and_is_kept(tmp_path, section, key, value):
    content, file = json.loads(PATH.read_text()), tmp_path / "i.json"
    (content[section][1] if section else content)[key] = value
    file.write_text(json.dumps(content))
    with pytest.raises(kcn.InputError, match=f"{key} needs format version 2"):
        kcn.read_instance(file)
    file.write_text(json.dumps(content | {"version": 2}))
    kcn.write_instance(kcn.read_instance(file), file)
    assert json.loads(file.read_text()) == content | {"version": 2}


@either_form
def test_any_route_comes_back(tmp_path, name):
    instance = with_every_key().replace(routing="any")
    kcn.write_instance(instance, tmp_path / name)
    assert with_every_key() != kcn.read_instance(tmp_path / name) == instance


def test_only_routing_makes_version_3(tmp_path):
    content, file = json.loads(PATH.read_text()), tmp_path / "i.json"
    for change, words in [
        ({"routing": "any", "version": 2}, "routing needs format version 3"),
        ({"routing": "all", "version": 3}, "'all'"),
        ({"version": 4}, "reads up to version 3"),
    ]:
        file.write_text(json.dumps(content | change))
        with pytest.raises(kcn.InputError, match=words):
            kcn.read_instance(file)
    for routing, written in ("any", {"routing": "any", "version": 3}), ("listed", {}):
        file.write_text(json.dumps(content | {"routing": routing, "version": 3}))
        kcn.write_instance(kcn.read_instance(file), file)
        assert json.loads(file.read_text()) == content | written
