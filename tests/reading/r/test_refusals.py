import gzip
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from glmmcore.abundance.neighbourhoods.expression import expression_of
from glmmcore.errors import DataError
from glmmcore.reading.contents import read_columns
from glmmcore.reading.embeddings import offered_embeddings, read_embedding
from glmmcore.reading.r import limits
from glmmcore.reading.sources import Source

HEADER = b"X\n" + struct.pack(">3i", 2, 0x40202, 0x20300)
DOUBLES, LIST, NULL = 14, 19, 254


def written(tmp_path, content, name="cells.rds"):
    (tmp_path / name).write_bytes(content)
    return Source(str(tmp_path / name))


def read_all(source):
    read_columns(source)
    for embedding in offered_embeddings(source).values():
        read_embedding(source, embedding)
    with expression_of(source) as expression:
        if expression:
            list(expression.blocks())


@pytest.mark.parametrize("name", ["types.rds", "with_code.rda", "seurat_split.rds", "experiment.rds"])
def test_truncated_and_corrupted_files_get_only_clear_refusals(r_file, tmp_path, name):
    packed = Path(r_file(name).location).read_bytes()
    plain = gzip.decompress(packed)
    rng = np.random.default_rng(0)
    for trial in range(8):
        flipped = bytearray(packed)
        flipped[rng.integers(10, len(packed))] ^= 0xFF
        cuts = [content[: rng.integers(8, len(content))] for content in (packed, plain)]
        for kind, content in enumerate([flipped, *cuts]):
            with pytest.raises(DataError, match=r"\.rds (is|does not start) .*Copy or download it again"):
                read_all(written(tmp_path, content, f"{trial}_{kind}.rds"))
        # With no checksum, a changed byte may give another valid file. It must never give a traceback.
        changed = bytearray(plain)
        changed[rng.integers(8, len(plain))] = rng.integers(256)
        try:
            read_all(written(tmp_path, changed, f"{trial}.rds"))
        except DataError as error:
            assert f"{trial}.rds" in str(error) and "\n" not in str(error)


@pytest.mark.parametrize(
    ("content", "most_unpacked", "message"),
    [
        (struct.pack(">2i", DOUBLES, 10**6) + bytes(8 * 10**6), 10**6, "more than the limit of 0.001 GB"),
        (struct.pack(">2i", DOUBLES, 10**6) + bytes(8 * 10**6), 10**9, "memory to spare"),
        (struct.pack(">2i", LIST, 10**5) + struct.pack(">i", NULL) * 10**5, 10**9, "memory that is free"),
    ],
    ids=["unpacked size", "free memory", "many small objects"],
)
def test_a_small_file_that_unpacks_to_too_much_is_never_parsed(
    r_file, tmp_path, monkeypatch, content, most_unpacked, message
):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", most_unpacked)
    monkeypatch.setattr(limits, "usable_memory", lambda: 10**7)
    monkeypatch.delattr("rdata.parser.parse_data")
    with pytest.raises(DataError, match=f"too large to load.*{message}.*readRDS.*write.csv"):
        read_columns(written(tmp_path, gzip.compress(HEADER + content, 1)))


def test_a_container_limits_the_memory(tmp_path, monkeypatch):
    if not Path("/proc/self/cgroup").exists():
        pytest.skip("needs Linux's control groups")
    monkeypatch.setattr(limits, "CONTROL_GROUPS", tmp_path)
    (tmp_path / "memory.max").write_text("1000\n")
    assert limits.usable_memory() == 800


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_the_cap_stops_what_no_count_foresaw():
    script = "from glmmcore.reading.r import limits as l; l.usable_memory = lambda: 10**7; l.cap_memory()"
    done = subprocess.run([sys.executable, "-c", f"{script}; bytearray(10**8)"], capture_output=True)
    assert done.stderr.endswith(b"MemoryError\n")


@pytest.mark.system
def test_the_parser_is_loaded_only_by_the_process_that_converts():
    script = "import sys, glmmcore.reading.cells; sys.exit('rdata' in sys.modules)"
    assert not subprocess.run([sys.executable, "-c", script]).returncode


def test_a_qs_file_gets_its_line_of_r_with_the_name_as_text(tmp_path):
    with pytest.raises(DataError, match=r'saveRDS\(qs::qread\(".*a\\"b\.qs"\), ".*_for_glmmcore\.rds"\)'):
        read_columns(written(tmp_path, b"\x0b\x0e\x0a\x0c" + bytes(20), 'a"b.qs'))
