"""Recipes for design matrices, to and from their records. This is where trust is decided."""

from .._data.terms import Terms
from .._errors import DataError
from .schema import Record, fields, record, require


def store_terms(terms: Terms) -> Record:
    """The recipe, without whether it is trusted."""
    return record("terms", terms)


def load_terms(stored: Record, trusted: bool) -> Terms:
    """The recipe. Nothing is evaluated here, and without trust nothing unknown ever is."""
    terms = Terms(**fields(stored), trusted=trusted)
    known = [levels for levels in terms.levels.values() if levels is not None]
    require(
        all(
            0 < len(set(levels)) == len(levels) and all(v == v for v in levels) for levels in known
        ),
        "a category's levels repeat",
    )
    formula = terms.parsed
    if formula is None:
        return terms
    learnt = {"transforms", "categories"} <= set(terms.state)
    require(learnt or not terms.levels, "a formula's state is malformed")
    require(set(terms.state.get("types", ())) <= set(terms.levels), "a type has no column")
    if not trusted and (part := formula.untrusted_part(terms.levels)):
        raise DataError(
            f"It has the formula term {part!r}, which is not among the known transforms and "
            "would run as Python code. If you trust the file's source, pass trusted=True."
        )
    return terms
