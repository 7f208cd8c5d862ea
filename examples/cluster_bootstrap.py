"""One bootstrap over several hosts. Start one copy of this script on each.

Under Slurm, examples/cluster_bootstrap.sbatch does that. By hand, on each host:

    python examples/cluster_bootstrap.py --coordinator HOST:PORT --processes 2 --rank 0

The coordinator is process 0. It accepts any connection, so use a network that you trust.
"""

import argparse

import jax

import sattjax as sj


def main() -> None:
    """Join the other processes, then make the same calls as they do."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", required=True, help="HOST:PORT of process 0")
    parser.add_argument("--processes", type=int, required=True)
    parser.add_argument("--rank", type=int, required=True, help="this process, from 0")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--draws", type=int, default=10_000)
    parser.add_argument("--checkpoint", help="read and written by process 0")
    options = parser.parse_args()
    jax.distributed.initialize(
        options.coordinator,
        options.processes,
        options.rank,
        coordinator_bind_address=options.coordinator,
        cluster_detection_method="deactivate",
    )
    data = sj.simulate(options.rows)  # Or sj.read_table(path): every process needs every row.
    fit = sj.fit(data, "y", "q", "x1 + x2 + x3", score_covariates="x1 + x2 + x3 + x4")
    boot = fit.bootstrap(options.draws, checkpoint=options.checkpoint, progress=options.rank == 0)
    if options.rank == 0:
        print(boot.summary())


if __name__ == "__main__":
    main()
