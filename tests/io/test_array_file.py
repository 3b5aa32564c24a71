import gzip
import io
import json
import random
import zipfile
from contextlib import suppress

import numpy as np
import pytest

import kcn_pyomo as kcn
from tests import cases

INSTANCE = kcn.read_instance(cases.ROOT / "instances/path.json")


@pytest.fixture
def file(tmp_path):
    kcn.write_instance(INSTANCE, tmp_path / "i.npz")
    return tmp_path / "i.npz"


def change(file, **arrays):
    with np.load(file, allow_pickle=False) as stored:
        merged = {**stored, **arrays}
    np.savez_compressed(file, **{name: a for name, a in merged.items() if a is not None})


def message(read, file):
    with pytest.raises(kcn.InputError) as refused:
        read(file)
    assert str(refused.value).startswith(str(file))
    return str(refused.value).removeprefix(str(file))


def test_numpy_can_change_it_in_any_type_of_number(file):
    change(file, rate=np.array([3, 1], ">u2"), item=np.array([1, 1], np.uint64), path=[-1, -1])
    assert [(r.item, r.rate) for r in kcn.read_instance(file).requests] == [("2", 3), ("2", 1)]


def test_the_content_decides_and_not_the_name(file, tmp_path):
    (tmp_path / "packed").write_bytes(gzip.compress(file.read_bytes()))
    file.write_bytes((cases.ROOT / "instances/path.json").read_bytes())
    assert kcn.read_instance(tmp_path / "packed") == kcn.read_instance(file) == INSTANCE


@pytest.mark.parametrize(
    ("section", "key", "value"),
    [("requests", "rate", -1.0), ("items", "size", 0), ("items", "szie", 1), ("nodes", "id", "u")],
)
def test_the_message_is_that_of_json(file, tmp_path, section, key, value):
    content = json.loads((cases.ROOT / "instances/path.json").read_text()) | {"version": 2}
    content[section][1][key] = value
    (tmp_path / "i.json").write_text(json.dumps(content))
    rates = [request["rate"] for request in content.pop("requests")]
    document = json.dumps(content | {"request_paths": [], "request_meta": []}).encode()
    change(file, rate=rates, document=np.frombuffer(document, np.uint8))
    assert message(kcn.read_instance, file) == message(kcn.read_instance, tmp_path / "i.json")


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ({"rate": np.array([{}, {}])}, "Nothing pickled is read"),
        ({"rate": np.ones((2, 1))}, "must be flat"),
        ({"rate": [np.nan, 1]}, "requests[0].rate must be a finite number"),
        ({"rate": [1.0]}, "item has 2, source has 2, rate has 1"),
        ({"rate": None}, "lacks the array 'rate'"),
        ({"rates": [1, 1]}, "Did you mean 'rate'?"),
        ({"item": [0, 2]}, "requests[1].item: unknown item 2"),
        ({"source": [0, -1]}, "requests[1].source: unknown node -1"),
        ({"item": [0.0, 1.0]}, "as integers"),
        ({"path": [-1, 0]}, "path[1] is 0, which is no position"),
        ({"meta": [-2, -1]}, "meta[0] is -2"),
        ({"document": None}, "not a kcn-instance file"),
        ({"document": np.array([255], np.uint8)}, "not in UTF-8"),
        ({"document": np.zeros(0, np.uint8)}, "not valid JSON"),
    ],
)
def test_bad_arrays(file, arrays, words):
    change(file, **arrays)
    assert words in message(kcn.read_instance, file)


def test_one_kind_is_not_taken_for_the_other(file):
    assert "its format is 'kcn-instance'" in message(kcn.read_solution, file)


def test_a_header_cannot_claim_memory_nor_an_array_be_repeated(file):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**15,)}
    )
    for name, words in ("path.npy", "1,000,000,000,000,000 numbers"), ("item", "appears twice"):
        with zipfile.ZipFile(file, "a") as archive:
            archive.writestr(name, header.getvalue())
        assert words in message(kcn.read_instance, file)


def test_the_limit_counts_numbers_as_they_will_be_held(file):
    change(file, item=np.zeros(20_000_000, np.int8))
    assert "which is the limit" in message(kcn.read_instance, file)


def test_damage_never_gives_another_instance_or_a_traceback(file):
    rng, whole = random.Random(0), file.read_bytes()
    file.write_bytes(whole[:-30])
    assert "damaged" in message(kcn.read_instance, file)
    for _ in range(300):
        damaged = bytearray(whole)
        damaged[rng.randrange(len(whole))] ^= 1 << rng.randrange(8)
        file.write_bytes(damaged)
        with suppress(kcn.InputError):
            assert kcn.read_instance(file) == INSTANCE


def test_numpy_before_2_2_took_allow_pickle_for_an_array(file, monkeypatch):
    instance = kcn.read_instance(file)
    with zipfile.ZipFile(file, "a") as archive, archive.open("allow_pickle.npy", "w") as member:
        np.save(member, False)
    assert kcn.read_instance(file) == instance
    names = []
    monkeypatch.setattr(np, "savez", lambda _, **arrays: names.extend(arrays))
    kcn.write_instance(instance, file)
    assert "document" in names
    assert "allow_pickle" not in names
