"""Every column type of pandas, polars and pyarrow, and what must become of it.

Run as a module, it checks those of one library while the others cannot be imported.
"""

import datetime as dt
import importlib
import re
import sys
from decimal import Decimal

import numpy as np
import pytest

LONG = 1_700_000_000_000_000_001
DAY = dt.datetime(2024, 1, 31)
WHOLE, REAL, WORDS, FLAGS = [3, 1, 3], [0.5, 2.25, 0.5], ["b", "a", "b"], [True, False, True]
LONGS, MONEY = [LONG, LONG + 3, LONG], [Decimal("0.10"), Decimal("2.25"), Decimal("0.10")]
BITS = (8, 16, 32, 64)


def rows(kind, cells, *types):
    return [(kind, cells, dtype) for dtype in types]


def arrow(*types):
    return [f"pd.ArrowDtype(pa.{dtype})" for dtype in types]


# Types are source text, since a library may be absent. No kind means a refusal.
TYPES = {
    "pandas": [
        *rows("whole", WHOLE, *(f"'{t}{n}'" for t in ("int", "uint", "Int", "UInt") for n in BITS)),
        *rows("whole", WHOLE, "object", "'Sparse[int]'", *arrow("int8()", "uint32()")),
        *rows("whole", LONGS, "'int64'", "'uint64'", "'Int64'", "object", *arrow("int64()")),
        *rows("whole", [2**64 - 4099, 2**64 - 4097, 2**64 - 4099], "'UInt64'"),
        *rows("whole", list(map(Decimal, LONGS)), "object", *arrow("decimal128(38, 0)")),
        *rows("whole", ["3", "12", "3"], "object", "'string'"),
        *rows("real", REAL, "'float16'", "'float32'", "'float64'", "'longdouble'", "object"),
        *rows("real", REAL, "'Float32'", "'Float64'", "'Sparse[float]'"),
        *rows("real", REAL, *arrow("float16()", "float32()", "float64()")),
        *rows("real", MONEY, "object", *arrow("decimal128(5, 2)")),
        *rows("real", ["0.50", "1e-3", "0.50"], "object", "'string'"),
        *rows(
            "category", FLAGS, "bool", "'boolean'", "object", "'Sparse[bool]'", *arrow("bool_()")
        ),
        *rows("category", WORDS, "object", "'str'", "'string[python]'", "'category'"),
        *rows("category", WORDS, "pd.CategoricalDtype(['c', 'b', 'a'], ordered=True)"),
        *rows("category", WORDS, *arrow("string()", "large_string()", "string_view()")),
        *rows("category", WORDS, *arrow("dictionary(pa.int8(), pa.string())")),
        *rows("category", ["01234", "90210", "01234"], "object", "'string'"),
        *rows("category", [0, "3+", 0], "object"),
        *rows("category", LONGS, "'category'"),
        *rows("category", [DAY, DAY.replace(2025), DAY], "'category'"),
        *rows(None, [DAY] * 3, "'datetime64[ns]'", "'datetime64[s, UTC]'", "'period[D]'", "object"),
        *rows(None, [DAY] * 3, *arrow("timestamp('us')", "date32()")),
        *rows(None, [dt.timedelta(1)] * 3, "'timedelta64[ns]'", *arrow("duration('s')")),
        *rows(None, [dt.time(9)] * 3, "object", *arrow("time64('us')")),
        *rows(None, [1j] * 3, "'complex128'"),
        *rows(None, "[pd.Interval(pd.Timedelta(0), pd.Timedelta(1))] * 3", "'interval'"),
        *rows(None, [b"a"] * 3, "object", *arrow("binary()")),
        *rows(None, [[1, 2]] * 3, "object", *arrow("list_(pa.int8())")),
        *rows(None, [np.ones(2)] * 3, "object"),
        *rows(None, [{"a": 1}] * 3, "object", *arrow("struct({'a': pa.int8()})")),
    ],
    "polars": [
        *rows("whole", WHOLE, *(f"pl.{t}{n}" for t in ("Int", "UInt") for n in (*BITS, 128))),
        *rows("whole", LONGS, "pl.Int64", "pl.UInt64", "pl.Int128", "pl.Decimal(38, 0)"),
        *rows("whole", ["3", "12", "3"], "pl.String"),
        *rows("real", REAL, "pl.Float16", "pl.Float32", "pl.Float64", "pl.Object"),
        *rows("real", MONEY, "pl.Decimal(5, 2)"),
        *rows("category", FLAGS, "pl.Boolean"),
        *rows("category", WORDS, "pl.String", "pl.Categorical", "pl.Enum(['c', 'b', 'a'])"),
        *rows("category", WORDS, "pl.Object"),
        *rows(None, [DAY] * 3, "pl.Date", "pl.Datetime('ns')", "pl.Datetime('us', 'UTC')"),
        *rows(None, [dt.timedelta(1)] * 3, "pl.Duration"),
        *rows(None, [dt.time(9)] * 3, "pl.Time"),
        *rows(None, [b"a"] * 3, "pl.Binary"),
        *rows(None, [[1, 2]] * 3, "pl.List(pl.Int8)", "pl.Array(pl.Int8, 2)"),
        *rows(None, [{"a": 1}] * 3, "pl.Struct({'a': pl.Int8})"),
    ],
    "pyarrow": [
        *rows("whole", LONGS, "pa.int64()"),
        *rows("real", REAL, "pa.float32()", "pa.float64()"),
        *rows("real", MONEY, "pa.decimal128(5, 2)"),
        *rows("category", FLAGS, "pa.bool_()"),
        *rows("category", WORDS, "pa.string()", "pa.dictionary(pa.int8(), pa.string())"),
        *rows(None, [DAY] * 3, "pa.timestamp('s')"),
    ],
}
ALIASES = {"pandas": "pd", "polars": "pl", "pyarrow": "pa"}


def evaluated(source):
    used = {short: name for name, short in ALIASES.items() if f"{short}." in source}
    return eval(source, {short: importlib.import_module(name) for short, name in used.items()})


def frame_of(library, cells, dtype):
    """The column "it", beside one of floats whose first cell is a gap."""
    module, other = importlib.import_module(library), [np.nan, 1.5, 2.5, 4][: len(cells)]
    if library == "pyarrow":
        return module.table({"it": module.array(cells, dtype), "x": other})
    if library == "polars":
        return module.DataFrame({"it": module.Series(cells, dtype=dtype), "x": other})
    if isinstance(dtype, str) and dtype == "category":  # without a detour through floats
        dtype = module.CategoricalDtype(sorted({*cells} - {None}))
    frame = module.DataFrame({"it": module.Series(cells, dtype=dtype), "x": other})
    return frame.set_axis([7, 7, 2, 5][: len(cells)])


def cells_of(frame):
    column = frame["it"]
    return column.to_pylist() if hasattr(column, "to_pylist") else column.to_list()


def type_of(frame):
    return str(frame["it"].type if hasattr(frame["it"], "type") else frame["it"].dtype)


def check(library, kind, cells, source, outputs):
    from vbmix import Schema
    from vbmix.core.checks import as_table
    from vbmix.estimators.filling import as_array, as_frame

    dtype, cells = evaluated(source), evaluated(cells) if isinstance(cells, str) else cells
    frame = frame_of(library, cells, dtype)
    schema = Schema.infer(frame, overrides={} if kind else {"it": "ignored"})

    def filled(x, output=None):
        """Every gap gets the second row's value, and a quarter more if it is a number."""
        values = schema.encode(frame)[1] + [0.25 * schema["it"].is_numeric, 0]
        table = np.where(np.isnan(codes := schema.encode(x)), values, codes)
        return as_frame(x, table, schema, output) if output else as_array(x, table, schema)

    if kind is None:
        for use in (Schema.infer, as_table):
            with pytest.raises((ValueError, TypeError), match=f"'it'.*{re.escape(type_of(frame))}"):
                use(frame)
        assert type_of(filled(frame, library)) == type_of(frame)
        assert all(len(filled(frame, output)) == 3 for output in outputs)
        return
    assert schema["it"].kind == kind
    if kind != "category":
        assert as_table(frame)[:, 0].tolist() == list(map(float, cells))
    assert type_of(filled(frame, library)) == type_of(frame)
    rounds = isinstance(cells[0], str | Decimal) and kind != "category" and float(cells[0]) < 99
    assert filled(frame)[:, 0].tolist() == (list(map(float, cells)) if rounds else cells)

    # NumPy's integers and booleans have no gap.
    has_gaps = not re.fullmatch(r"bool|'u?int\d+'|'Sparse\[(int|bool)]'", source)
    gappy = frame_of(library, [*cells, None], dtype) if has_gaps else frame
    before = repr(cells_of(gappy))
    for output in outputs:
        # Polars has no column of mixed types, nor levels that are not text.
        respelled = output == "polars" and (cells[1] == "3+" or cells[0] is DAY)
        for x in (frame, gappy):
            result = filled(x, output)
            assert type(result).__module__.startswith(output)
            assert list(result["x"].to_numpy()[:3]) == [1.5, 1.5, 2.5]
            found = cells_of(result)
            assert found[:3] == (list(map(str, cells)) if respelled else cells)
            assert isinstance(found[0], str) == (respelled or isinstance(cells[0], str))
            if len(found) > 3 and kind == "category":
                assert found[3] == found[1]
            elif len(found) > 3:
                assert float(found[3]) == pytest.approx(float(cells[1]) + 0.25)
    assert repr(cells_of(gappy)) == before
    if kind == "category" and not re.search("dictionary", source):
        assert type_of(filled(gappy, library)) == type_of(frame)


def check_blank_record(library, source, outputs):
    """A column with no cells says nothing by its type."""
    from vbmix import Column, Schema
    from vbmix.estimators.filling import as_array, as_frame

    record = frame_of(library, [None], evaluated(source))
    for level in ("gold", "007", 300, True, None):
        column = Column() if level is None else Column("category", levels=(level,))
        schema, filled = Schema((column, Column())), np.array([[0.3 * (level is None), 2]])
        assert np.isnan(schema.encode(record)).all()
        found = [cells_of(as_frame(record, filled, schema, output))[0] for output in outputs]
        for cell in (*found, as_array(record, filled, schema)[0, 0]):
            if level is None:
                assert float(cell) == pytest.approx(0.3)
            else:
                assert cell in (level, str(level))


def blank_types(library):
    sources = {source for _, _, source in TYPES[library]}
    null = {"pandas": arrow("null()")[0], "polars": "pl.Null", "pyarrow": "pa.null()"}[library]
    return [
        s for s in sorted({*sources, null}) if not re.match(r"bool|'u?int\d|'Sp.*(int|bool)", s)
    ]


if __name__ == "__main__":
    library, *absent = sys.argv[1:]

    class Absent:
        def find_spec(self, name, *_):
            if name.partition(".")[0] in absent:
                raise ModuleNotFoundError(name)

    sys.meta_path.insert(0, Absent())
    outputs = [name for name in ("pandas", "polars") if name not in absent]
    for kind, cells, source in TYPES[library]:
        if "pa." not in source:
            check(library, kind, cells, source, outputs)
    for source in blank_types(library):
        if "pa." not in source:
            check_blank_record(library, source, outputs)
    assert not set(absent) & set(sys.modules)
