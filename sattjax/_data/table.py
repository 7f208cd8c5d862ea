"""One way to read a column from a pandas or polars frame, an Arrow table or a dict of arrays."""

import itertools
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._errors import DataError, shortened, suggest
from .._formulas.kinds import settled
from .columns import as_combination


class Table:
    """The user's data. Columns are converted only when they are asked for."""

    def __init__(self, data: Any) -> None:
        self._index: pd.Index | None = None
        if isinstance(data, pd.DataFrame):
            # Before pandas 3 a shallow copy would follow the user's later edits.
            self._data: Any = data.copy(deep=int(pd.__version__.split(".")[0]) < 3)
            self._data.attrs = {}  # pandas would copy them with every column.
            keys, self._index = list(data.columns), data.index
        elif isinstance(data, Mapping):
            self._data, keys = dict(data), list(data)
            labelled = (values.index for values in data.values() if isinstance(values, pd.Series))
            self._index = next(labelled, None)
        else:
            frame = _as_narwhals(data)
            self._data, keys = frame.to_native(), frame.columns
            self._index = pd.RangeIndex(len(frame))
        self._keys = {str(key): key for key in keys}
        self.names = [str(key) for key in keys]

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._keys

    @property
    def index(self) -> pd.Index:
        """The row labels. A dict without a Series is numbered by the first column read."""
        if self._index is None:
            if not self.names:
                raise DataError("The data have no columns.")
            self.column(self.names[0])
        assert self._index is not None
        return self._index

    def require(self, name: str) -> None:
        """Refuse a name that is not exactly one column."""
        if name not in self:
            raise DataError(f"There is no column {name!r}. {suggest(name, self.names)}")
        if self.names.count(name) > 1:
            raise DataError(f"{self.names.count(name)} columns are named {name!r}. Rename them.")

    def split(self, text: str, sign: str) -> list[str]:
        """The names that a sign joins, as in ``a + b``. A column of that very name is not split."""
        if text in self:
            return [text]
        ends, is_quoted = [-1], False
        for found in re.finditer(f"`|{re.escape(sign)}", text):
            if found[0] == "`":
                is_quoted = not is_quoted
            elif not is_quoted:
                ends.append(found.start())
            if len(ends) > _limits.FACTORS:
                raise DataError(
                    f"{shortened(text, 60)} is over the limit of {_limits.FACTORS} columns joined "
                    f"by {sign}. Name fewer, or combine them in one column first."
                )
        parts = [text[a + 1 : b].strip() for a, b in itertools.pairwise([*ends, len(text)])]
        if len(parts) == 1 or not all(parts):
            return [text]
        return [
            part[1:-1] if part not in self and re.fullmatch("`[^`]*`", part) else part
            for part in parts
        ]

    def column(self, name: str) -> pd.Series:
        """The column as it is stored, numbered from zero. ``a^b`` combines two columns' labels."""
        if name not in self and len(parts := self.split(name, "^")) > 1:
            return pd.Series(as_combination([self._stored(part) for part in parts]), name=name)
        return self._stored(name)

    def _stored(self, name: str) -> pd.Series:
        self.require(name)
        key = self._keys[name]
        if isinstance(self._data, pd.DataFrame):
            values = self._data[key]
        elif isinstance(self._data, dict):
            values = self._from_dict(name, self._data[key])
        else:
            values = _from_narwhals(_as_narwhals(self._data)[key])
        return pd.Series(values.array, dtype=values.dtype, name=name, copy=False)

    def _from_dict(self, name: str, stored: Any) -> pd.Series:
        values = as_series(stored, f"Column {name!r}")
        if self._index is None:
            self._index = values.index
        if len(values) != len(self._index):
            raise DataError(
                f"Column {name!r} has {len(values):,} rows but another has {len(self._index):,}. "
                "Give columns of one length."
            )
        if isinstance(stored, pd.Series) and not values.index.equals(self._index):
            raise DataError(
                f"Column {name!r} has a different index from the others, so its rows may not "
                "line up. Join the columns with pandas.DataFrame(data) first."
            )
        return values


class Picked(Table):
    """Some rows of a table, by number. They may repeat."""

    def __init__(self, table: Table, rows: np.ndarray) -> None:
        vars(self).update(vars(table), _index=table.index)
        self._rows = rows

    @property
    def index(self) -> pd.Index:
        """The labels of the picked rows."""
        return super().index[self._rows]

    def _stored(self, name: str) -> pd.Series:
        return super()._stored(name).iloc[self._rows].reset_index(drop=True)


def per_row(table: Table, wanted: Any, option: str) -> pd.Series:
    """A column by name, or the user's own values with one for each row of the data."""
    if isinstance(wanted, str | int | np.integer) and not isinstance(wanted, bool):
        return table.column(str(wanted))
    values = as_series(wanted, option)
    if len(values) != len(table.index):
        raise DataError(
            f"{option} has {len(values):,} values, but the data have {len(table.index):,} rows. "
            "Give one for each row, dropped rows included, or the name of a column."
        )
    if isinstance(wanted, pd.Series) and not values.index.equals(table.index):
        if not (values.index.is_unique and table.index.isin(values.index).all()):
            raise DataError(
                f"{option} has a different index from the data. Give it the same index, "
                "or pass .to_numpy() to match rows by position."
            )
        values = values.reindex(table.index)
    return values.reset_index(drop=True).rename(option if values.name is None else values.name)


def as_series(values: Any, what: str) -> pd.Series:
    """Any one-dimensional collection as a pandas Series."""
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray | np.ma.MaskedArray):
        return pd.Series(values)
    is_foreign = type(values).__module__.partition(".")[0] in ("polars", "pyarrow")
    is_sized = any(hasattr(type(values), name) for name in ("__len__", "__array__"))
    if not is_sized or (is_foreign and hasattr(values, "columns")):
        raise DataError(
            f"{what} must have one value for each row, not {type(values).__name__}. Give the "
            "values themselves, as polars' data.select(expression).to_series() does, or text: a "
            "column's name, or for subset and comparison a condition such as 'a > 0'."
        )
    if is_foreign:
        import narwhals as nw
        import pyarrow as pa

        whole = pa.chunked_array([values]) if isinstance(values, pa.Array) else values
        return _from_narwhals(nw.from_native(whole, series_only=True))
    array = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.ndim != 1:
        raise DataError(f"{what} must have one value for each row; it has shape {array.shape}.")
    if array.dtype.kind == "V" and array.dtype.names is None:  # JAX's bfloat16 and its kin
        array = array.astype(np.float64)
    return pd.Series(array).infer_objects()


def _as_narwhals(data: Any) -> Any:
    import narwhals as nw

    try:
        frame = nw.from_native(data)
    except TypeError:
        is_path = isinstance(data, str | os.PathLike)
        hint = " Read a file with sattjax.read_table." if is_path else ""
        raise DataError(
            "data must be a pandas or polars frame, an Arrow table or a dict of arrays, "
            f"not {type(data).__name__}.{hint}"
        ) from None
    return frame.collect() if isinstance(frame, nw.LazyFrame) else frame


def _from_narwhals(series: Any) -> pd.Series:
    import narwhals as nw

    fits_numpy = series.dtype.is_integer() and series.dtype not in (nw.Int128, nw.UInt128)
    if series.dtype.is_float() or (fits_numpy and not series.null_count()):
        return pd.Series(series.to_numpy())
    values = pd.Series(series.to_list(), dtype=object)
    if series.dtype.is_integer() or series.dtype == nw.Boolean:
        return settled(values)
    if series.dtype == nw.Enum:
        return values.astype(pd.CategoricalDtype(list(series.dtype.categories), ordered=True))
    if series.dtype == nw.Categorical and nw.is_ordered_categorical(series):
        # For Arrow, narwhals would list the levels as they first appear, and not in their order.
        levels = series.to_arrow().to_pandas().cat.categories.tolist()
        return values.astype(pd.CategoricalDtype(levels, ordered=True))
    return values.astype("category") if series.dtype == nw.Categorical else values
