"""Any damage to a topology gives a result or an InputError, soon and in little memory."""

import random
import re
import time
import tracemalloc
from contextlib import suppress

import pytest

import kcn_pyomo as kcn
from tests.io.topologies.test_formats import RINGS, SNDLIB_NATIVE, SNDLIB_XML
from tests.io.topologies.test_topologies import GML, GRAPHML, NODE_LINK

pytestmark = pytest.mark.filterwarnings("ignore::kcn_pyomo.InputWarning")

SAMPLES = {file.name: file.read_text() for file in sorted(RINGS.iterdir())} | {
    "gml": GML,
    "graphml": GRAPHML,
    "json": NODE_LINK,
    "sndlib": SNDLIB_NATIVE,
    "sndlib-xml": SNDLIB_XML,
    "table": "from;to;bw (Mbps);delay;price_per_GB;cost\na;b;1,5;3ms;$0,02;1\nb;c;OC-3;;1;2\n",
    "ndnsim": "router\na NA 1 2\nb NA 1 3\nlink\na b 1.5Mbps 1 5ms 20\n",
    "edge-list": "a b {'weight': 9, 'bw': '1Gbps'}\nb c {'delay': '1ms', 'x': [1, (2, 3)]}\n",
    "marked": "a: b, c\nb -> c\n",
    "dot": 'strict digraph g { node [pos="1,2"]; a:p -> {b <c>} [label="2x10G"]; x="a"+"b" /**/ }',
}
PIECES = [*"\n\t ,;:#\"'()[]{}<>-=\\\0²٣é", "0", "-1", "1e999", "1e308", "nan", "9" * 5000, "--"]
MOST_SECONDS = 5  # of processor time: far above any honest reading, far below a runaway
MOST_BYTES = 50 << 20
LEAST_SECONDS_TO_FILL = 0.004  # so many bytes


def mutated(text, rng):
    parts = re.findall(rng.choice([r"\w+|\W", r".*\n?"]), text)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(parts) or 1)
        stranger = rng.choice(rng.choice(list(SAMPLES.values())).splitlines(keepends=True))
        here = parts[at : at + 1]
        changes = [[], here * 2, [rng.choice(PIECES)], [rng.choice(PIECES), *here], [stranger]]
        parts[at : at + 1] = here * 300 if rng.random() < 0.05 else rng.choice(changes)
    return "".join(parts)[: rng.randrange(len(text)) if rng.random() < 0.1 else None]


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_gives_a_result_or_an_input_error(read, name):
    def seconds_to_read(text, shape):
        start = time.process_time()
        with suppress(kcn.InputError):
            assert read(text, format=shape).summary()["nodes"] > 0
        return time.process_time() - start

    rng = random.Random(name)
    for _ in range(40):
        text = mutated(SAMPLES[name], rng)
        shape = rng.choice([None] * 12 + ["links", "matrix", "counted", "adjacency-list"])
        seconds = seconds_to_read(text, shape)
        assert seconds < MOST_SECONDS, text
        if seconds > LEAST_SECONDS_TO_FILL:  # tracing is slow
            tracemalloc.start()
            try:
                seconds_to_read(text, shape)
                assert tracemalloc.get_traced_memory()[1] < MOST_BYTES, text
            finally:
                tracemalloc.stop()
