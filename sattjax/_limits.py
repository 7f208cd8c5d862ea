"""Limits set well above real use, so that a mistake is refused before it fills the memory."""

COLUMNS = 2_000
LEVELS = 1_000
#: Characters of one piece of quoted text in a formula.
QUOTED_TEXT = 1_000
#: Columns, operators and calls in one term of a formula, and in all its terms together.
TERM_STEPS = 1_000
FORMULA_STEPS = 10_000
#: Operators or brackets within one another. ``a + b + c`` has two; a chain of | or & has one.
TERM_DEPTH = 200
#: Columns in one combination ``a^b``, and factors in ``absorb``.
FACTORS = 50
#: Groups, bins or new cutoffs in one call, and the drifts of one table of sensitivity.
GROUPS = 200
DRIFTS = 1_000
DRAWS = 10_000_000
REPEATS = 10_000
ROWS = 400_000_000
#: The outcomes behind one row that is a mean, and those written out where counts cannot serve.
COUNT = 10_000_000_000
WRITTEN_OUT = 2_000_000
#: Squares of larger numbers overflow.
MAGNITUDE = 1e150
UNPACKED_BYTES = 32 * 2**30
