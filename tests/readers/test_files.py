"""Kinds of file and of object."""

import bz2
import gzip
import io
import json
import pickle
import sqlite3
import tarfile

import numpy as np
import polars
import pyarrow
import pyarrow.ipc
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import cvarlp
from cvarlp.readers.tables import _bytes
from tests.readers.samples import COLUMNS, CSV, FRAME, ROWS, SETTINGS, TRUE, saved, workbook, zipped


def as_stream(sink):
    table = pyarrow.table(FRAME)
    with pyarrow.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table, 2)


def as_tar(sink):
    with tarfile.open(fileobj=sink, mode="w:gz") as archive:
        (member := tarfile.TarInfo("secret.csv")).size = len(CSV)
        archive.addfile(member, io.BytesIO(CSV.encode()))


KINDS = {
    "parquet": lambda: saved(FRAME.to_parquet),
    "parquet with an index": lambda: saved(FRAME.set_index(["state", "action"]).to_parquet),
    "parquet of categories": lambda: saved(lambda f: FRAME.astype("category").to_parquet(f, row_group_size=2)),
    "feather": lambda: saved(FRAME.to_feather),
    "arrow stream": lambda: saved(as_stream),
    "zip": lambda: zipped({"a/m.csv": CSV, "__MACOSX/a/._m.csv": b"\0\5", "a/README.txt": "Hello", "a/x.png": ""}),
    "zip of one": lambda: zipped({"model": CSV}),
    "zip of a workbook": lambda: zipped({"m.xlsx": workbook()}),
    "zip of parquet": lambda: zipped({"m.parquet": saved(FRAME.to_parquet)}),
    "zip of gzip": lambda: zipped({"m.csv.gz": gzip.compress(CSV.encode())}),
    "bzip2": lambda: bz2.compress(CSV.encode(), 1),
    "markdown": lambda: FRAME.to_markdown(index=False),
    **{f"json {way}": lambda way=way: FRAME.to_json(orient=way) for way in ("split", "table", "index")},
    "fenced": lambda: f"```csv\n{CSV}```\n",
    "json rows": lambda: json.dumps([COLUMNS, *ROWS]),
}


@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_file(load, kind):
    assert load(KINDS[kind]()) == TRUE


def test_kinds_of_object():
    reversed_rewards = {**FRAME, "reward": FRAME.reward[::-1]}
    for source in [
        *(pyarrow.table(FRAME), pyarrow.record_batch(FRAME), FRAME.set_index(COLUMNS[:3]), FRAME.convert_dtypes()),
        *(FRAME.to_records(), FRAME.itertuples(), reversed_rewards, io.StringIO(CSV), io.BytesIO(workbook())),
    ]:
        assert cvarlp.read(source, **SETTINGS) == TRUE


def test_polars():
    frame = polars.from_pandas(FRAME)
    for source in frame, frame.lazy(), io.BytesIO(saved(frame.write_ipc)), io.BytesIO(saved(frame.write_parquet)):
        assert cvarlp.read(source, **SETTINGS) == TRUE


@pytest.mark.parametrize("column", COLUMNS)
def test_a_missing_value_in_a_typed_column(load, column):
    frame = FRAME.convert_dtypes()
    frame.loc[1, column] = None
    for attempt in lambda: load(saved(frame.to_parquet)), lambda: cvarlp.read(frame, **SETTINGS):
        with pytest.raises(cvarlp.ModelError, match=f"row 2: .*the {column}"):
            attempt()


def test_archives_of_several_tables(load, monkeypatch):
    both = zipped({"a.csv": CSV, "b.csv": CSV.replace("1.5", "9")})
    with pytest.raises(cvarlp.ModelError, match=r"'a.csv', 'b.csv'; choose one"):
        load(both)
    assert load(both, sheet="a.csv") == TRUE
    beside = {"initial.csv": "state,probability\nnew,1", "parameters.csv": "parameter,value\ndiscount,0.5"}
    assert load(zipped({"m.csv": CSV} | beside), discount=None, start=None) == TRUE
    monkeypatch.setattr(_bytes, "MAX_BYTES", 2**20)
    large = gzip.compress(b"0" * 600_000)
    for members in {"a.csv": "0" * 2**21}, {"a.csv.gz": large, "b.csv.gz": large}:
        with pytest.raises(cvarlp.ModelError, match="limit of 1 MiB"):
            load(zipped(members))


def database():
    connection = sqlite3.connect(":memory:")
    connection.execute("create table secret (state)")
    data = connection.serialize()
    connection.close()
    return data


FOREIGN = {
    "pickle": lambda: pickle.dumps({"secret": 1}),
    "NumPy array": lambda: saved(lambda f: np.save(f, ["secret"])),
    "NumPy archive": lambda: saved(lambda f: np.savez(f, secret=[1])),
    "MATLAB": lambda: saved(lambda f: savemat(f, {"secret": [1]})),
    "Stata": lambda: saved(FRAME.to_stata),
    "SQLite": database,
    "tar": lambda: saved(as_tar),
    "PDF": lambda: b"%PDF-1.7\nsecret\n",
    "image": lambda: b"\x89PNG\r\n\x1a\nsecret",
    "R data": lambda: gzip.compress(b"X\n\0\0\0\3secret"),
    "OpenDocument": lambda: zipped({"mimetype": "secret", "content.xml": ""}),
    "Word": lambda: zipped({"[Content_Types].xml": "", "word/document.xml": "secret"}),
    "web page": lambda: "<!DOCTYPE html><p>secret</p>",
    "Git LFS": lambda: "version https://git-lfs.github.com/spec/v1\noid secret",
    "binary": lambda: np.arange(99.0).tobytes() + b"secret",
    "binary data": lambda: b"secret\1\2" + np.random.default_rng(0).bytes(999),
    "Parquet.*cut off": lambda: saved(FRAME.to_parquet)[:-9] + b"secret",
    "Arrow.*cut off": lambda: saved(FRAME.to_feather)[:-9] + b"secret",
}


@pytest.mark.parametrize("kind", FOREIGN)
def test_other_kinds_are_named_and_not_quoted(load, kind):
    with pytest.raises(cvarlp.ModelError, match=f"model.csv is .*{kind}") as caught:
        load(FOREIGN[kind](), "model.csv")
    said = str(caught.value).partition("model.csv")[2]
    assert "secret" not in said and "\\" not in said and said.isascii()


@given(st.integers(0, 10**6), st.sampled_from(["parquet", "feather", "arrow stream", "zip", "zip of a workbook"]))
@pytest.mark.filterwarnings("ignore::cvarlp.ModelWarning")
def test_damaged_bytes_give_a_model_or_a_model_error(seed, kind):
    rng, data = np.random.default_rng(seed), bytearray(KINDS[kind]())
    data[rng.integers(len(data))] = rng.integers(256)
    try:
        assert isinstance(cvarlp.read(io.BytesIO(data), **SETTINGS), cvarlp.MDP)
    except cvarlp.ModelError as error:
        assert str(error).isprintable()


def test_write_needs_a_file_name(crater):
    with pytest.raises(cvarlp.ModelError, match="expected a file name"):
        cvarlp.write(crater, io.StringIO())


def test_a_workbook_with_no_sheet_is_refused():
    with pytest.raises(cvarlp.ModelError, match="no sheet of cells"):
        cvarlp.read(io.BytesIO(workbook(parts={"<sheets>.*</sheets>": "<sheets/>"})), **SETTINGS)
