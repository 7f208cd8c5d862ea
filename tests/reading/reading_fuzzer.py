"""Feed the text reader random files, under a cap on memory.

Each must give a frame or a DataError, soon, with no warning but ours, in blocks of any size.
Arguments: a folder, in which a failing input stays; seconds; the least count of inputs.
"""

import collections
import faulthandler
import json
import random
import resource
import sys
import time
from pathlib import Path

from reading_inputs import saved
from reading_tools import checked_outcome

CAP = 4 * 2**30
HANG_SECONDS = 60


def main(folder, seconds, least):
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    path, counts = Path(folder, "input"), collections.Counter()
    end = time.monotonic() + seconds
    while counts["inputs"] < least or time.monotonic() < end:
        r = random.Random(counts["inputs"])
        data, options = saved(r, damaged=r.random() < 0.6)
        path.write_bytes(data)
        block = r.choice([max(len(data) // 6, 1), max(len(data) // 25, 7), 2**20])
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        try:
            result, _ = checked_outcome(path, block, **options)
            assert not isinstance(result, str) or "memory" not in result, result
        except BaseException as error:
            error.add_note(f"Input {counts['inputs']}, in {path}: {options}, blocks of {block}")
            raise
        counts.update(["inputs", "error" if isinstance(result, str) else "frame"])
    faulthandler.cancel_dump_traceback_later()
    print(json.dumps(counts))


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]))
