"""The shapes in the public annotations: n rows, d covariates of the outcome and p of the score."""

from typing import TypeAlias

from jaxtyping import Array, ArrayLike, Bool, Float, Int, Integer, Key, Real, Shaped

OneKey: TypeAlias = Key[Array, ""]
Keys: TypeAlias = Key[Array, " draws"]
Scalar: TypeAlias = Float[Array, ""]
Code: TypeAlias = Int[Array, ""]
PerRow: TypeAlias = Float[Array, " n"]

# Arguments take anything that converts.
Number: TypeAlias = Real[ArrayLike, ""]
Column: TypeAlias = Shaped[ArrayLike, " n"]
NumberOrColumn: TypeAlias = Real[ArrayLike, "*#n"]
OutcomeCovariates: TypeAlias = Shaped[ArrayLike, "n d"]
ScoreCovariates: TypeAlias = Shaped[ArrayLike, "n p"]
Flags: TypeAlias = Bool[ArrayLike, " n"]
Labels: TypeAlias = Integer[ArrayLike, " n"]
#: One column of labels, or several.
LabelColumns: TypeAlias = Integer[ArrayLike, " n *columns"]
