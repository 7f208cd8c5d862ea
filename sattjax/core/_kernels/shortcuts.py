"""What is known at compile time that lets a step do less. No shortcut changes an estimate."""

import enum
from typing import NamedTuple


class Ties(enum.Enum):
    """What is known about ties in the residual. Sharing among them costs a third of a step."""

    #: Always share. This compiles fastest.
    ANY = enum.auto()
    #: Look first. In a resample of continuous data only copies of one row tie.
    RARE = enum.auto()
    #: No two rows have the same score and residual, so a tie is an accident of rounding.
    NONE = enum.auto()


class Shortcuts(NamedTuple):
    """The defaults assume nothing, and suit any device, ``vmap`` and ``grad``."""

    ties: Ties = Ties.ANY
    #: There are no weights, clusters or trimming, so a row's position tells its arm and weight.
    by_position: bool = False
    #: The code runs unbatched on a CPU, where a branch not taken is free, and is compiled so
    #: that loops and sums become tight machine code.
    native: bool = False


NO_SHORTCUTS = Shortcuts()
