"""A table reads back exactly, with what was left out named, or is refused."""

import io
import json
import tracemalloc

import numpy as np
import pytest

from spectra_torch.errors import InputError
from spectra_torch.importers.tables.cells import MatrixOptions
from spectra_torch.importers.tables.sheets import read_text_table

CYCLE = [[0, 4, 0], [0, 0, 3], [5, 0, 0]]
LIST = "a,b,4\nb,c,3\nc,a,5\n"
SQUARE = "a,0,4,0\nb,0,0,3\nc,5,0,0\n"
TURNED = "a,0,0,5\nb,4,0,0\nc,0,3,0\n"


def read(text, **options):
    return read_text_table(io.BytesIO(text if isinstance(text, bytes) else text.encode()), MatrixOptions(**options))


@pytest.mark.parametrize(
    ("text", "scale", "labels", "said"),
    [
        ("src,dst,bytes\n101,102,4\n102,201,3\n201,101,5", 1, "101 102 201", "numbered sparsely"),
        ("dst\\src,a,b,c\n" + TURNED, 1, "a b c", "columns are the senders"),
        ("Receiver / Sender,a,b,c\n" + TURNED, 1, "a b c", "columns are the senders"),
        ("src,a,b,c\ndst,,,\n" + TURNED, 1, "a b c", "columns are the senders"),
        ("dst,a,b,c\nsrc,,,\n" + SQUARE, 1, "a b c", "rows are the senders"),
        (",src 0,src 1,src 2\ndst 0,0,0,5\ndst 1,4,0,0\ndst 2,0,3,0", 1, None, "columns are the senders"),
        ("recv\\send,a,b,c\n" + TURNED, 1, "a b c", "columns are the senders"),
        ("cols=src rows=dst,a,b,c\n" + TURNED, 1, "a b c", "columns are the senders"),
        (",,Source\n,,a,b,c\nDestination,a,0,0,5\n,b,4,0,0\n,c,0,3,0", 1, "a b c", "columns are the senders"),
        ("von\\nach,a,b,c\n" + SQUARE, 1, "a b c", "names no direction"),
        ("src,dst,sizeMB\n" + LIST, 1e6, "a b c", "'sizeMB'"),
        ("src_ip,dst_ip,MBytes\n" + LIST, 1e6, "a b c", "'MBytes'"),
        ("src,dst,bytes_sent\n" + LIST, 1, "a b c", "a list of pairs"),
        ("r0 (MB),r1 (MB),r2 (MB)\n0,4,0\n0,0,3\n5,0,0", 1e6, None, "units of 1,000,000 bytes"),
        ("# in MB\nsrc,dst,size\n101,102,4\n102,201,3\n201,101,5", 1, None, "mentions MB"),
        (json.dumps({"unit": "kB", "by": "x", "matrix": CYCLE}), 1e3, None, "left out: key 'by'"),
        ("src,dst,bytes\n" + LIST + "a,Total,4\nAll,All,12", 1, "a b c", "line 5, line 6 (totals)"),
        ("src,dst,bytes\na,b,4\nb,sum,3\nsum,a,5", 1, "a b sum", "a list of pairs"),
        ("src,dst,bytes\n1,0,5\n01,1,3\n0,01,4", 1, "0 01 1", "are taken for different racks"),
        ("src,dst,bytes\n-,-,B\n" + LIST, 1, "a b c", "line 2 (text)"),
        ("src,dst,size\nrack,rack,MB\n" + LIST, 1e6, "a b c", "units of 1,000,000 bytes"),
        ("Src rack,Dst rack,Size (GiB)\n" + LIST, 2**30, "a b c", "'Size (GiB)'"),
        ("src,dst,size,unit\na,b,4000,B\nb,c,3,kB\nc,a,40,kbit", 1e3, "a b c", "'kB'"),
        (",a,b,c\n,kB,kB,kB\n" + SQUARE, 1e3, "a b c", "units of 1,000 bytes"),
        ("Demand in GB\n,a,b,c\n" + SQUARE, 1, "a b c", "mentions GB, but the numbers are read as bytes"),
        ("src,dst,count,bytes\na,b,9,4\nb,c,9,3\nc,a,9,5", 1, "a b c", "column 'count'"),
        ("src,dst,bytes,op\na,b,1,x\na,b,3,y\nb,c,3,x\nc,a,5,x", 1, "a b c", "summed"),
        ("src,dst,bytes\n#1,#2,4\n#2,#3,3\n#3,#1,5", 1, "#1 #2 #3", "a list of pairs"),
        ("#1,0,4,0\n#2,0,0,3\n#3,5,0,0", 1, "#1 #2 #3", "labelled rows"),
        ("src,dst,bytes\n# a,c,9\n" + LIST, 1, "a b c", "line 2 (comments)"),
        ("# src dst bytes\n0 1 4\n1 2 3\n2 0 5", 1, None, "a list of pairs"),
        ("src,dst,bytes\npod1 # a,s,4\ns,z,3\nz,pod1 # a,5", 1, None, "a list of pairs"),
        ("0,4,0,4\n0,0,3,3\n5,0,0,5\n5,4,3,12", 1, None, "line 4 and column 4 (totals)"),
        (",4,0\n0,,3\n5,0,", 1, None, "no labels"),
        ("a,b,c\n" + SQUARE, 1, "a b c", "labelled rows and columns"),
        ("c,b,a,\n0,4,0,a\n3,0,0,b\n0,0,5,c", 1, "a b c", "labelled rows and columns"),
        ("src,dst,bytes\na,b,4\nb,b.,3\nb.,a,5", 1, "a b b.", "'b' and 'b.' are taken for different racks"),
        (("src,dst,bytes\n" + LIST.replace("c", "é")).encode("cp1252"), 1, "a b é", "read as cp1252"),
        (b"5\xb0C\n" + (",a,b,é\n" + SQUARE.replace("c", "é")).encode(), 1, "a b é", "line 1 (text)"),
    ],
)
def test_what_is_read_and_what_is_said(text, scale, labels, said):
    table = read(text)
    assert table.steps.tolist() == [[(scale * np.array(CYCLE)).tolist()]]
    assert labels is None or table.labels == tuple(labels.split())
    assert said in " ".join([table.layout, *table.notes.lines()])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("src,dst,bytes\na,b,4,000,000\nb,c,3", "line 2 has a field too many"),
        ("src,dst,bytes,note\na,b,4,000\nb,c,3", "line 2 has a field too many"),
        (",a,b,c\na,0,4,000,0\nb,0,0,3\nc,5,0,0", "Line 2 has a field too many"),
        ("src,dst,count,size\na,b,10,4", "'count' and 'size' could each be the size"),
        ("src,dst,count,peak_bytes\na,b,10,4", "'count' and 'peak_bytes' could each be the size"),
        ("[[0,1,4e9],[1,2,3e9],[2,0,5e9]]", "a matrix or a list of pairs"),
        ("src,dst,bytes\n#N/A,a,5\n" + LIST, "line 2 begins with #N/A"),
        ("src_rank,src_rack,dst,bytes\n0,a,b,4", "could each be the sender"),
        ("layer_id,expert_id,count\n3,0,250\n3,1,390\n3,2,130", "no demand"),
        ("height,width,depth\n3,9,2\n3,1,3\n3,2,1", "no demand"),
        ("city,country,people\nOslo,Norway,7\nRome,Italy,28", "name its columns src, dst and bytes"),
        ("0,1,4e9\n1,2,3e9\n2,0,5e9", "a matrix or a list of pairs"),
        (",5,6\n5,,7\n6,7,", "the racks' numbers or a sender's bytes"),
        ("to,a,b,c\n" + SQUARE, "could be of the rows or the columns"),
        (",a,b,c,d\na,0,4,0,1\nb,0,0,3,1\nc,5,0,0,1", "not square"),
        ("src,dst,size\n,,GB/s\n" + LIST, "is a rate"),
        (",a,b,c\n,kB,MB,kB\n" + SQUARE, "units differ"),
        ("src,dst,bytes\n" + LIST + "a,c", "line 5 lacks"),
        ('src,dst,bytes,note\na,b,4,"open\nb,c,3\nc,a,5\n', "a quote is left open"),
    ],
)
def test_what_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_numbers_keep_their_places_if_few_are_absent_or_rows_are_to_be_grouped():
    assert read("src,dst,bytes\n0,1,4\n1,3,5").steps.shape[-1] == 4
    assert read("src,dst,bytes\n0,9,4").labels == ("0", "9")
    assert read("src,dst,bytes\n0,9,4", rows_per_rack=2).steps[0, 0, 0, 9] == 4
    with pytest.raises(InputError, match="past the limit"):
        read("src,dst,bytes\n0,999999999,1", rows_per_rack=2)


def test_digits_of_another_script_count_in_full():
    assert read("0,１２.5\n٣٤e1,0").steps.tolist() == [[[[0, 12.5], [340, 0]]]]


def test_a_unit_is_not_applied_twice():
    assert read("src,dst,size_mb\n" + LIST, scale=1e6).steps.sum() == 12
    with pytest.raises(InputError, match="leave out one"):
        read("src,dst,size_mb\n" + LIST, scale=8192)


def laid_out(rng, matrix):
    """Rows of cells in a random layout."""
    n = len(matrix)
    names = list(map(str(rng.choice(["rack{}", "#{}", "{}", "tor {}"])).format, range(n)))
    layout = rng.choice(["bare", "rows", "columns", "both", "turned", "pairs"])
    if layout == "pairs":
        order = rng.permutation(3)
        rows = [["src", "dst", "bytes"], *([names[a], names[b], size] for (a, b), size in np.ndenumerate(matrix))]
        return [[row[column] for column in order] for row in rows]
    rows = (matrix.T if layout == "turned" else matrix).tolist()
    if layout in ("bare", "columns"):
        return [names] * (layout == "columns") + rows
    rows = [[name, *row] for name, row in zip(names, rows)]
    return rows if layout == "rows" else [["dst\\src" if layout == "turned" else "", *names], *rows]


# Columns come first, so that none makes a pair of a line of text.
STRAYS = ["column", "numbers", "field", "total", "text", "comment"]


def add_stray(rng, rows, stray):
    row = rng.integers(len(rows))
    if stray == "text":
        rows.insert(rng.choice([0, len(rows)]), ["Measured on the test bed", "week 7"][: rng.integers(1, 3)])
    elif stray == "comment":
        rows.insert(row, ["# checked", 2026])
    elif stray in ("column", "numbers"):
        for index, own in enumerate(rows):
            own.append("note" if stray == "column" or not index else int(rng.integers(1000, 9999)))
    elif stray == "field":
        rows[row].insert(rng.integers(1, len(rows[row]) + 1), int(rng.integers(1000, 9999)))
    else:
        rows.append(["Total", *[1] * (len(rows[-1]) - 1)])


@pytest.mark.parametrize("seed", range(8))
def test_random_tables_read_back_exactly_or_are_refused(seed):
    rng, was_read = np.random.default_rng(seed), 0
    for _ in range(150):
        n = rng.integers(3, 7)
        matrix = rng.integers(10, 10**7, (n, n)) * (1 - np.eye(n, dtype=int))
        rows, strays = laid_out(rng, matrix), rng.integers(3)
        for stray in np.sort(rng.choice(len(STRAYS), strays)):
            add_stray(rng, rows, STRAYS[stray])
        separator = str(rng.choice([",", ";", "\t"]))
        text = "\n".join(separator.join(map(str, row)) for row in rows)
        try:
            table = read(text)
        except InputError:
            assert strays, text
            continue
        assert table.steps.tolist() == [[matrix.tolist()]], text
        was_read += bool(strays)
    assert was_read > 30


def test_a_matrix_past_the_schedulers_limit_is_refused_early_with_a_remedy(tmp_path, spectra):
    np.save(tmp_path / "dense.npy", np.ones((1500, 1500), np.uint8))
    tracemalloc.start()
    reply = spectra("plan", tmp_path / "dense.npy", status=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "--ranks-per-rack" in reply.stderr
    assert peak < 7 * 8 * 1500**2
