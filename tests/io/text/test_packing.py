import bz2
import gzip
import io
import lzma
import tarfile
import tracemalloc
import zipfile

import pytest

import kcn_pyomo as kcn
from kcn_pyomo.io.text import source as source_module
from kcn_pyomo.io.text.source import Source, zstd

TEXT = "source,item,rate\nKöln,a,1\n"


def zipped(*contents, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for number, content in enumerate(contents):
            archive.writestr(zipfile.ZipInfo(f"part{number}.csv"), content, method)
        archive.writestr(zipfile.ZipInfo("__MACOSX/._part0.csv"), b"\0")
    return buffer.getvalue()


PACKINGS = {
    "gzip": lambda data: gzip.compress(data, mtime=0),
    "zstd": zstd.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "bzip2": lambda data: bz2.compress(data, 1),
    "zip": zipped,
}
every_packing = pytest.mark.parametrize("packing", PACKINGS)


@pytest.fixture
def source(tmp_path):
    def opening(content, **options):
        (tmp_path / "file").write_bytes(content)
        return Source(tmp_path / "file", **options)

    return opening


@every_packing
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_content_tells_the_packing(source, packing, encoding):
    file = source(PACKINGS[packing](TEXT.encode(encoding)))
    assert file.text() == "".join(file.lines()) == TEXT


@every_packing
def test_a_file_cut_short_is_called_damaged(source, packing):
    with pytest.raises(kcn.InputError, match=f"damaged {packing}"):
        source(PACKINGS[packing](TEXT.encode())[:-9]).text()


@every_packing
def test_unpacking_stops_at_the_limit_on_size(source, packing):
    with pytest.raises(kcn.InputError, match="more than 1 MiB"):
        list(source(PACKINGS[packing](b"a\n" * 2**20), most_bytes=2**20).blocks())


@every_packing
def test_unpacking_stops_at_the_limit_on_growth_and_in_little_memory(source, packing, monkeypatch):
    monkeypatch.setattr(source_module, "_ANY_EXPANSION_BYTES", 2**25)
    piece = b"\n" * 2**21
    bomb = zipped(piece * 17) if packing == "zip" else PACKINGS[packing](piece) * 17
    tracemalloc.start()
    try:
        with pytest.raises(kcn.InputError, match="500 times"):
            sum(map(len, source(bomb).chunks(later=2**20)))
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


def test_archives_that_cannot_be_read_are_named(source):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("log"))
    for content, words in [
        (buffer.getvalue(), "packed with tar"),
        (gzip.compress(lzma.compress(b"a")), "packed with xz"),
        (zipped(b"a", b"b"), "several files: part0.csv, part1.csv"),
        (zipped(b"a", method=zipfile.ZIP_BZIP2), "unusual way"),
    ]:
        with pytest.raises(kcn.InputError, match=words):
            source(content).text()


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_blocks_hold_whole_lines_and_know_their_numbers(source, monkeypatch, end):
    monkeypatch.setattr(source_module, "_FIRST_CHUNK", 5)
    monkeypatch.setattr(source_module, "_CHUNK", 7)
    lines = [f"{number}{'é' * (number > 9)}{end}" for number in range(1, 40)]
    blocks = list(source("".join(lines).encode()).blocks())
    assert b"".join(block for _, block in blocks).decode() == "".join(lines)
    assert all(block.decode().startswith(lines[line - 1]) for line, block in blocks)
