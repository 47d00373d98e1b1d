import datetime

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from densurf._support.storage import fingerprint, read_state, write_state

WORDS = ["z", "a/b", "/", ".", "..", "", "%", "%2F", " ", "Ø 鯨 🐋", "nul\0", "\udc80", "type", "x" * 70_000]


def table():
    columns = {
        "x/y": [1.5, np.nan, -0.0],
        "count": np.array([1, 2, 3], np.int16),
        "seen": [True, False, True],
        "label": ["a", None, "ü"],
        "string": pd.array(["a", None, ""], "string"),
        "objects": pd.Series(["a", "b", "c"], dtype=object),
        "mixed": pd.Series(["a", None, 2.5], dtype=object),
        "dates": pd.Series(
            [datetime.date(2020, 1, 2), pd.NaT, pd.Timestamp("2020-01-02 03:04")], dtype=object
        ),
        "sea": pd.Categorical(["high", None, "low"], ["low", "unused", "high"], ordered=True),
        "year": pd.Categorical([2022, 2017, 2022]),
        "band": pd.cut([1, 5, 9], [0, 4, 10]),
        "large": pd.array([2**62 + 1, None, 3], "Int64"),
        "maybe": pd.array([True, None, False], "boolean"),
        "arrow": pd.array([1.5, None, 2.0], "double[pyarrow]"),
        "when": pd.to_datetime(["2020-01-01", None, "2021-06-01"]),
        "local": pd.to_datetime(["2020-01-01", None, "2021-06-01"]).tz_localize("America/Anchorage"),
        "lasted": pd.to_timedelta([1, None, 3], "s"),
        "month": pd.PeriodIndex(["2020-01", None, "2020-03"], freq="M"),
    }
    made = pd.DataFrame(columns).set_axis(pd.Index([7, 2, 2], name="row"))
    made.attrs = {"source": "a/b.csv", "units": {"x": "km"}}
    return made


VALUES = {
    "scalars": {"b": None, "a": True, "int": -3, "huge": 2**100, "float": 1.0, "inf": -np.inf, "nan": np.nan},
    "keys": {word: word for word in WORDS[:-1]},
    "text": [WORDS, WORDS[-1], np.array(WORDS[:10]), np.array([["a"], ["bc"]], object)],
    "lists": [[], {}, [1, 2], [1, 2.0, True, None], [2**70, 1], [True], [[1.5], ["a"]], [None] * 12],
    "arrays": [np.array(2.0), np.zeros((0, 3)), np.array([], str), np.eye(40, dtype=bool), np.ones(3, "f4")],
    "strided": np.arange(6000.0).reshape(10, 20, 30).T[::2],
    "sparse": [sparse.csr_array(np.tri(3, 4)).asformat(form) for form in ("csr", "csc", "coo", "dia")],
    "table": table(),
    "no rows": table().iloc[:0],
    "no columns": [pd.DataFrame(index=[3, 1]), pd.DataFrame()],
    "odd labels": pd.DataFrame([[1, 2.0, "a"]], columns=[0, "a", "a"]),
    "levels": table().set_index(["label", "year"]),
}


def assert_same(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, dict):
        assert list(found) == list(expected)
        assert_same(list(found.values()), list(expected.values()))
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_exact=True, check_index_type=True)
        assert found.attrs == expected.attrs
    elif sparse.issparse(expected):
        assert_same(found.toarray(), expected.toarray())
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(found, expected, strict=True)
    else:
        assert repr(found) == repr(expected)


@pytest.mark.parametrize("name", VALUES)
def test_a_state_comes_back_as_it_was(name, tmp_path):
    state = {"z": 1, name: VALUES[name], "a": 2}
    write_state(tmp_path / "new" / "file.h5", state, kind="results")
    found = read_state(tmp_path / "new" / "file.h5", kind="results")
    assert_same(found, state)
    assert fingerprint(found) == fingerprint(state)


def test_tuples_and_numpy_scalars_come_back_plain(tmp_path):
    state = {"a": (np.float32(0.5), np.int8(2)), "b": np.bool_(True), "c": np.str_("x"), "d": np.float64(2)}
    write_state(tmp_path / "file.h5", state, kind="results")
    assert_same(
        read_state(tmp_path / "file.h5", kind="results"), {"a": [0.5, 2], "b": True, "c": "x", "d": 2.0}
    )


@pytest.mark.parametrize("value", [{1: "a"}, {"a"}, object(), np.array([1j])])
def test_what_is_not_a_state_is_not_pickled(value, tmp_path):
    with pytest.raises(TypeError, match="State"):
        write_state(tmp_path / "file.h5", {"value": value}, kind="results")
    assert not list(tmp_path.iterdir())


def test_the_layout_is_plain_and_compressed(tmp_path):
    write_state(tmp_path / "file.h5", {"a/b": table(), "zeros": np.zeros(10**6)}, kind="results")
    assert (tmp_path / "file.h5").stat().st_size < 200_000
    with h5py.File(tmp_path / "file.h5") as file:
        assert (file.attrs["format"], file.attrs["kind"]) == (2, b"results")
        assert file["a%2Fb/columns/count"][:].tolist() == [1, 2, 3]
        assert file["a%2Fb/columns/objects"].asstr()[:].tolist() == ["a", "b", "c"]


def test_fingerprints_tell_values_types_shapes_and_order_apart():
    values = [1, 1.0, True, "1", [1], np.array([1]), np.array([[1]]), np.array([1], "i4"), 1 + 2e-16, None]
    values += [[], {}, ["ab", "c"], ["a", "bc"], {"a": 1, "b": 2}, {"b": 2, "a": 1}, table(), table()[::-1]]
    assert len({fingerprint({"value": value}) for value in values}) == len(values)


def test_a_fingerprint_ignores_how_memory_is_laid_out():
    values = np.array([[1.0, np.nan], [3.0, 4.0]])
    others = [np.asfortranarray(values), values.astype(">f8"), np.where(np.isnan(values), -np.nan, values)]
    assert {fingerprint({"a": other}) for other in others} == {fingerprint({"a": values})}
