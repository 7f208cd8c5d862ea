"""The covariates with a dummy for every level, so that no level is treated as the first."""

import numpy as np

from .design import Design, correlations, independent


def with_every_level(design: Design, n: int) -> np.ndarray | None:
    """The first n rows' standardised covariates, as (columns, rows). None if there is no factor.

    A regression needs no dummy for a factor's first level, but a prior on each column does. In
    every term, that level's column is the term without the factor, less the other levels' columns.
    """
    terms = design.terms
    factors = terms.levels if terms.formula is None else terms.state.get("categories", {})
    # Colons on both sides make each factor of an interaction's name look alike.
    columns = {f":{name}:": design.values[:n, j] for j, name in enumerate(terms.names)}
    dummies: set[str] = set()
    for factor, levels in factors.items():
        tokens = [f":{factor}[T.{level}]:" for level in levels or ()]
        families: dict[str, list[tuple[str, str]]] = {}
        for name in columns:
            if token := next((each for each in tokens if each in name), None):
                families.setdefault(name.replace(token, ":", 1), []).append((name, token))
        for rest, family in families.items():
            dummies.update(name for name, _ in family)
            if rest == ":" or rest in columns:
                name, token = family[0]
                first = name.replace(token, f":{factor}[first]:", 1)
                others = np.sum([columns[name] for name, _ in family], axis=0)
                columns[first] = columns.get(rest, 1) - others
                dummies.add(first)
    if not dummies:
        return None
    names, values = list(columns), np.array(list(columns.values()))
    matrix = correlations(values.T)
    kept = independent(matrix, [names.index(name) for name in sorted(set(names) - dummies)])
    for j in (j for j, name in enumerate(names) if name in dummies and matrix[j, j] > 0):
        # The two dummies of a factor with two levels are one column.
        kept += [j] if np.all(np.abs(matrix[j, kept]) < 1 - 1e-9) else []
    centred = values[kept] - values[kept].mean(axis=1, keepdims=True)
    return np.asarray(centred / centred.std(axis=1, keepdims=True))
