"""Factors as features: an order of their levels that ignores the names, and codes for dummies.

The commonest level comes first. So it is the one without a dummy, or the one with the code 0.
"""

import ast
import dataclasses
from collections.abc import Collection

import numpy as np
import pandas as pd

from .._data.study import Study
from .._data.terms import Request
from .._errors import DataError
from .._formulas.parsing import parse
from .._formulas.trees import Expression, column_name


def factor_names(request: Request) -> list[str]:
    """The categorical columns that are terms as they stand, or as ``C(column)``."""
    names = [name for name, v in request.columns.items() if isinstance(v, pd.Categorical)]
    if request.formula is None:
        return names
    bare = set(map(_bare_column, parse(request.formula).factors))
    return [name for name in names if name in bare]


def commonest_first(request: Request, used: np.ndarray, study: Study, rows: np.ndarray) -> Request:
    """The request with each factor's levels in order of their number among ``rows``.

    ``used`` marks the study's rows among the request's, and ``rows`` is a mask of the study's.
    Equally common levels go by their rows' scores and outcomes, in ranks, which add up exactly.
    """
    columns, names = dict(request.columns), factor_names(request)
    ranks = [np.unique(v, return_inverse=True)[1] for v in (study.y, study.margin) if names]
    for name in names:
        values = columns[name]
        assert isinstance(values, pd.Categorical)
        codes, size = values.codes[used].astype(int) + 1, len(values.categories) + 1
        keys = [np.bincount(codes, key, size)[1:] for key in (*ranks, None, rows)]
        order = np.lexsort(keys)[::-1]
        columns[name] = values.set_categories(values.categories[order[keys[2][order] > 0]])
    return dataclasses.replace(request, columns=columns)


def without_factors(request: Request, names: Collection[str]) -> Request:
    """The request less these factors, which then get no dummies."""
    if not names:
        return request
    if request.formula is None:
        return Request(None, {k: v for k, v in request.columns.items() if k not in names})
    text = request.formula
    for term in parse(text).terms:
        for factor in term:
            if isinstance(factor, Expression) and (name := _bare_column(factor)) in names:
                if len(term) > 1:
                    raise DataError(
                        f"With factors='codes', {name!r} is one column, so it cannot be in an "
                        "interaction. Give features without one: the learner finds interactions."
                    )
                text += f" - `{name}`" if factor.text == name else f" - {factor.text}"
    if not (kept := parse(text).columns):
        return Request(None, {})
    return dataclasses.replace(
        request,
        formula=text,
        columns={name: request.columns[name] for name in kept},
        operands={name: v for name, v in request.operands.items() if name in kept},
        types={name: v for name, v in request.types.items() if name in kept},
    )


def _bare_column(factor: Expression) -> str | None:
    match factor.tree:
        case ast.Call(func=ast.Name(id="C"), args=[column], keywords=[]):
            return column_name(column)
    return column_name(factor.tree)
