"""A design matrix with its redundant columns found."""

import dataclasses

import numpy as np

from .terms import Terms

#: A column is redundant if the others leave less than this share of its variance.
REDUNDANT = 1e-11


@dataclasses.dataclass(frozen=True)
class Design:
    """Covariates for the used rows."""

    terms: Terms
    values: np.ndarray
    #: The columns that are reported: of a redundant set, those listed first.
    kept: list[int]
    #: The columns computed with. They span the same space, but are chosen and ordered by
    #: name, so that a fold which loses rank does not depend on the order of the list.
    working: list[int]

    @classmethod
    def of(cls, terms: Terms, values: np.ndarray) -> "Design":
        """Find the redundant columns."""
        matrix = correlations(values)
        by_name = sorted(range(len(terms.names)), key=terms.names.__getitem__)
        kept = independent(matrix, list(range(len(by_name))))
        return cls(terms, values, kept, independent(matrix, by_name))

    def of_rows(self, n: int) -> "Design":
        """The design of the first n rows."""
        return Design.of(self.terms, self.values[:n])

    @property
    def names(self) -> list[str]:
        """The names of the reported columns."""
        return [self.terms.names[i] for i in self.kept]

    @property
    def dropped(self) -> list[str]:
        """The names of the constant and redundant columns."""
        return [name for i, name in enumerate(self.terms.names) if i not in set(self.kept)]

    def reporting(self) -> np.ndarray:
        """The matrix that turns coefficients of the working columns into reported ones."""
        if sorted(self.working) == self.kept:
            return np.equal.outer(self.kept, self.working).astype(np.float64)
        centred = self.values - self.values.mean(axis=0)
        spread = centred[:, self.kept].std(axis=0)
        solved = np.linalg.lstsq(centred[:, self.kept] / spread, centred[:, self.working])[0]
        return np.asarray(solved / spread[:, None])


def correlations(*blocks: np.ndarray) -> np.ndarray:
    """The correlation matrix of the blocks' columns; a constant column gives zeros."""
    return correlations_and_spreads(*blocks)[0]


def correlations_and_spreads(*blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``correlations``, and each column's standard deviation."""
    n = len(blocks[0])
    # One pass, about a value from the data: a constant column is then exactly zero.
    probe = np.hstack([block[:: max(n // 100, 1)] for block in blocks])
    centre = np.sort(probe, axis=0)[len(probe) // 2]
    products, sums = np.zeros((len(centre),) * 2), np.zeros(len(centre))
    for start in range(0, n, 8192):
        batch = np.concatenate([block[start : start + 8192].T for block in blocks])
        batch -= centre[:, None]
        products += batch @ batch.T
        sums += batch.sum(axis=1)
    products -= np.outer(sums, sums) / n
    spread = np.sqrt(np.abs(np.diagonal(products)))
    varies = spread > 4 * np.finfo(float).eps * np.abs(centre) * np.sqrt(n)
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=varies)
    return products * np.outer(scale, scale), spread * varies / np.sqrt(n)


def independent(matrix: np.ndarray, order: list[int]) -> list[int]:
    """The columns, taken in ``order``, that the earlier ones do not explain."""
    factor = np.zeros((len(matrix), len(order)))
    kept: list[int] = []
    for j in order:
        rest = matrix[:, j] - factor[:, : len(kept)] @ factor[j, : len(kept)]
        if rest[j] > REDUNDANT:
            factor[:, len(kept)] = rest / np.sqrt(rest[j])
            kept.append(j)
    return kept
