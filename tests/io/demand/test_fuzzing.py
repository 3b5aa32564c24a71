"""A damaged file gives demand or an InputError, soon and in little memory."""

import math
import random
import resource
import time

import pytest

import kcn_pyomo as kcn
from kcn_pyomo.io.demand.log import Log
from tests.io.demand.test_samples import SAMPLES

pytestmark = pytest.mark.filterwarnings("ignore::kcn_pyomo.InputWarning")

ROUNDS = 3
PIECES = [
    *(bytes([byte]) for byte in b"\"',;\t \n\r#[]{}():/?\\-.0\0\xff*^$"),
    *(b"1e999", b"nan", b"9" * 40, b"Total", b"null", b"#Fields: a", "é٣²".encode(), b"\\ud800"),
    *(b"[" * 3000, b'{"a":' * 3000, b"a" * 50_000, b"," * 3000, b"\xef\xbb\xbf"),
]


def mutated(content, rng):
    for _ in range(rng.choice((1, 1, 2, 4))):
        start = rng.randrange(len(content) + 1)
        end = start + rng.choice((0, 0, 1, 1, 4, 12, 60, len(content)))
        other = rng.randrange(len(content) + 1)
        piece = rng.choice([b"", rng.choice(PIECES), rng.choice(PIECES), content[other:][:30]])
        content = content[:start] + piece + content[end:]
    return content


def read_both_ways(file):
    try:
        demand = kcn.read_demand(file)
        counted = sum(frame["count"].sum() for frame in Log(file).frames(merged=True))
    except kcn.InputError:
        return
    assert all(0 <= rate < math.inf for rate in demand.rates.values())
    assert counted > 0 or demand.total == 0


@pytest.mark.parametrize("sample", sorted(SAMPLES.iterdir()), ids=lambda file: file.name)
def test_mutated_samples(sample, tmp_path):
    rng, file = random.Random(sample.name), tmp_path / sample.name
    for _ in range(ROUNDS):
        file.write_bytes(mutated(sample.read_bytes(), rng))
        started, before = time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        read_both_ways(file)
        assert time.process_time() - started < 20  # only against a hang
        assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before < 500_000  # KiB
