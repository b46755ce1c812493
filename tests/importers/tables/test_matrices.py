import gzip
import io
import json
import pickle
import zipfile

import numpy as np
import openpyxl
import pytest

from tests.harness import exchange, group, write_run

CLEAN = [[0, 1234567, 20.5], [3000, 0, 40], [5, 6000000, 0]]
PLAIN = "0,1234567,20.5\n3000,0,40\n5,6000000,0\n"
LABELLED = ",a,b,c\na,0,1234567,20.5\nb,3000,0,40\nc,5,6000000,0\n"
PAIRS = [(s, d, CLEAN[s][d]) for s in range(3) for d in range(3) if s != d]


def saved(save, *values, **named):
    data = io.BytesIO()
    save(data, *values, **named)
    return data.getvalue()


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    return saved(book.save)


SAME = {
    "tabs.TSV": PLAIN.replace(",", "\t"),
    "spaces.txt": "  0  1234567 20.5\n3000    0   40\n 5 6000000 0",
    "padded.csv": PLAIN.replace(",", " , "),
    "german.csv": "0;1.234.567;20,5\r\n3.000;0;40\r\n5;6.000.000;0\r\n",
    "french.csv": "sep=;\n0;1\u202f234\u202f567;20,5\n3\u00a0000;0;40\n5;6 000 000;0",
    "commas-in-spaces.txt": "0 1234567 20,5\n3000 0 40\n5 6000000 0",
    "excel.csv": '0,"1,234,567",20.5\n"3,000",0,40\n5,"6,000,000",0',
    "exponents.csv": "0,1.234567E+06,2.05e1\n3e3,0,40\n5,6e6,0",
    "old-mac.csv": PLAIN.replace("\n", "\r"),
    "bom.csv": PLAIN.encode("utf-8-sig"),
    "wide.csv": PLAIN.replace(",", "\t").encode("utf-16"),
    "windows.csv": ("Größe in Bytes\n" + PLAIN).encode("cp1252"),
    "titled.csv": "# exported\nDemand, 3 racks\n,,\n\n" + PLAIN.replace("\n", ",\n\n") + "Source: our lab\n",
    "margin.csv": "".join(f",{line}\n" for line in PLAIN.split()),
    "labelled.csv": LABELLED,
    "corner.csv": "Bytes per step,,,\nfrom/to" + LABELLED,
    "columns-only.csv": "a,b,c\n" + PLAIN,
    "rows-only.csv": LABELLED.partition("\n")[2],
    "shuffled.csv": ",C,A,B\nb,40,3000,\na,20.5,-,1234567\nc,,5,6000000\n",
    "notes.csv": "a,b,,rack,c,note\n0,1234567,,a,20.5,old\n3000,0,,b,40\n5,6000000,,c,0,new",
    "accents.csv": LABELLED.replace(",c", ",é").replace("c,", "e\u0301,"),
    "table.md": "| |a|b|c|\n|---|--:|--:|--:|\n|a|0|1234567|20.5|\n|b|3000|0|40|\n|c|5|6000000|0|",
    "totals.csv": ",a,b,c,Total\na,0,1234567,20.5,9\nb,3000,0,40,9\nc,5,6000000,0,9\nTotal,9,9,9,9",
    "pandas.csv": ",0,1,2\n0,0,1234567,20.5\n1,3000,0,40\n2,5,6000000,0\n",
    "pandas-no-index.csv": "0,1,2\n" + PLAIN,
    "pandas-both.csv": ",rack,a,b,c\n0,a,0,1234567,20.5\n1,b,3000,0,40\n2,c,5,6000000,0\n",
    "pairs.csv": "Bytes;Src;Dst\n" + "".join(f"{size};{s};{d}\n" for s, d, size in PAIRS[::-1]),
    "named-pairs.csv": "".join(f"n{s + 9},n{d + 9},{size}\n" for s, d, size in PAIRS),
    "rows.JSON": json.dumps(CLEAN).encode("utf-16"),
    "object.json": json.dumps({"labels": list("abc"), "bytes": CLEAN}),
    "records.json": json.dumps([{"src": s, "dst": d, "bytes": size} for s, d, size in PAIRS]),
    "zipped.csv.gz": gzip.compress(PLAIN.encode()),
    "array.NPY": saved(np.save, np.asfortranarray(CLEAN, ">f8")),
    "archive.npz": saved(np.savez_compressed, demand=CLEAN, note=[1]),
    "misnamed.csv": saved(np.save, CLEAN),
    "book.XLSX": workbook(
        [["Title"], [], [None, "a", "b", "c"], *([n, *r] for n, r in zip("abc", CLEAN))], [["notes"]]
    ),
}
HUGE_HEADER = {"descr": "<f8", "fortran_order": False, "shape": (99999, 99999)}
BAD = {
    "ambiguous.csv": ("0;1.234\n5;0", "line 1, column 2: '1.234' is ambiguous"),
    "mixed.csv": ("0;1,5\n2.5;0", "mixes decimal marks"),
    "nan.csv": ("0,1\nNaN,0", "line 2, column 1: 'NaN' is NaN"),
    "negative.csv": ("# c\n0,-1\n1,0", "line 2, column 2: '-1' is negative"),
    "word.csv": ("0,1,2\n3,0,x\n5,6,0", "line 2, column 3: 'x' is not a number"),
    "hole.csv": ("0,,2\n3,0,4\n5,6,0", "line 1, column 2: an empty cell"),
    "oblong.csv": ("7,2,3\n4,5,6", "not square"),
    "stranger.csv": (",a,b\na,0,1\nz,2,0", "'z' has no column"),
    "twice.csv": (",a,a\na,0,1\na,2,0", "'a' stands twice"),
    "units.csv": ("src,dst,MB\na,b,1", "needs a column named bytes"),
    "wide.csv": (("1," * 5000 + "\n") * 2, "past the limit"),
    "empty.csv": ("\n \n", "empty"),
    "prose.txt": ("Dear reader,\nhello", "no table of numbers"),
    "cut.json": ("[[0, 1], [2", "cut short"),
    "deep.json": ("[" * 100_000, "nested past the limit"),
    "keys.json": ('{"a": {"b": 1}}', "ambiguous"),
    "null.json": ("[[0, null], [1, 0]]", "real numbers"),
    "objects.npy": (saved(np.save, np.array([[{}]])), "pickled"),
    "pickle.npy": (pickle.dumps(CLEAN, 4), "pickle"),
    "cut.npy": (saved(np.save, CLEAN)[:-3], "cut short"),
    "huge.npy": (saved(np.lib.format.write_array_header_1_0, HUGE_HEADER), "past the limit"),
    "series.npy": (saved(np.save, [[[0, 1], [-1, 0]]]), r"step 0, demand[1, 0]"),
    "two.npz": (saved(np.savez, a=CLEAN, b=CLEAN), "holds a, b"),
    "cut.npz": (saved(np.savez, a=CLEAN)[:-30], "damaged"),
    "two.xlsx": (workbook(CLEAN, CLEAN), "ambiguous which sheet"),
    "endless.gz": (gzip.compress(b" " * 10_000_000) * 100, "past the limit"),
    "binary.csv": (bytes(range(256)), "not a trace or a matrix"),
    "other.zip": (saved(lambda data: zipfile.ZipFile(data, "w").writestr("a", "b")), "archive"),
}


def written(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize("name", SAME)
def test_reads_like_the_clean_file(tmp_path, spectra, name):
    source, clean = written(tmp_path, name, SAME[name]), written(tmp_path, "clean.csv", PLAIN)
    spectra("import", source, "--out", tmp_path / "run")
    assert spectra("demand", tmp_path / "run", "--json").json["steps"] == [{"step": 0, "bytes": CLEAN}]
    for path in (source, clean):
        spectra("plan", path, "--out", f"{path}.plan")
    phases = [json.loads((tmp_path / f"{path.name}.plan").read_text())["phases"] for path in (source, clean)]
    assert phases[0] == phases[1]
    spectra("verify", f"{clean}.plan", "--demand", source)


@pytest.mark.parametrize("name", BAD)
def test_bad_files_are_named_and_leave_nothing(tmp_path, spectra, name):
    content, cause = BAD[name]
    source = written(tmp_path, name, content)
    for words in (["plan", source], ["import", source, "--out", tmp_path / "run"]):
        message = spectra(*words, status=2).stderr
        assert cause in message
        assert name in message
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.parametrize(("mark", "total"), [("point", "6.23 B"), ("comma", "1.24 kB")])
def test_the_user_can_settle_the_decimal_mark(tmp_path, spectra, mark, total):
    assert total in spectra("plan", written(tmp_path, "m.csv", "0;1.234\n5;0"), "--decimal", mark).stdout


@pytest.mark.parametrize("name", ["out.csv", "out.npy", "out.json"])
@pytest.mark.parametrize("only", [[], ["--step", 1]])
def test_exports_import_again(tmp_path, spectra, rank_demand, name, only):
    series = np.array([np.zeros((20, 20)), np.eye(20, k=3) * 7.5, np.ones((20, 20)) - np.eye(20)])
    spectra("import", written(tmp_path, "s.npy", saved(np.save, series)), "--out", tmp_path / "a")
    spectra("demand", tmp_path / "a", "--out", tmp_path / name, *only)
    spectra("import", tmp_path / name, "--out", tmp_path / "b")
    assert np.array_equal(rank_demand(tmp_path / "b"), series[1:2] if only else series)
    assert name != "out.npy" or np.load(tmp_path / name).shape == ((20, 20) if only else (3, 20, 20))


def test_labels_stay_text_in_a_spreadsheet(tmp_path, spectra):
    labels = ["=1+1", "007", "@x", "Mar-1", "é"]
    run = write_run(tmp_path / "a", [exchange(np.ones((5, 5)))], hosts=labels)
    spectra("demand", run, "--step", 0, "--out", tmp_path / "m.csv")
    assert (tmp_path / "m.csv").read_text("utf-8-sig").startswith(",'=1+1,'007,'@x,'Mar-1,é\n'=1+1,0,1,")
    spectra("import", tmp_path / "m.csv", "--out", tmp_path / "b")
    assert spectra("demand", tmp_path / "b", "--json").json["labels"] == labels


def test_demand_filters_by_op_and_group(tmp_path, spectra, rank_demand):
    pair = group([2, 0], name="pair")
    step = [calls + [("all_reduce", pair, 10, None, None)] * (rank != 1) for rank, calls in enumerate(exchange(CLEAN))]
    run, reduced = write_run(tmp_path, [step]), [[[0, 0, 10], [0, 0, 0], [10, 0, 0]]]
    assert rank_demand(run, "--op", "all_to_all").tolist() == [CLEAN]
    assert rank_demand(run, "--group", "pair").tolist() == rank_demand(run, "--group", "0,2").tolist() == reduced
    assert "did you mean 'all_reduce'" in spectra("demand", run, "--op", "allreduce", status=2).stderr
    assert "'pair' (ranks 2,0)" in spectra("demand", run, "--group", "x", status=2).stderr
