# Jobs that run side by side, each with its own log in $scratch. For .ci/run.

job_titles=()
job_ids=()
not_run=()

# skip WHAT: the last lines will say that this did not run.
skip() { not_run+=("$1"); }

# start TITLE COMMAND...
start() { start_with_niceness 0 "$@"; }
start_in_spare_time() { start_with_niceness 5 "$@"; }

start_with_niceness() {
    local niceness=$1 log=$scratch/job-${#job_ids[@]}.log
    job_titles+=("$2")
    shift 2
    set -m # A process group for each job, so that it can be stopped with all that it started.
    (
        set +m
        trap 'echo "Ended at $SECONDS s."' EXIT
        renice -n "$niceness" -p "$(sh -c 'echo $PPID')" > /dev/null 2>&1 || true
        "$@"
    ) < /dev/null > "$log" 2>&1 &
    job_ids+=($!)
    set +m
}

# Print each log as its turn comes, and then what did not run. Fail if any job did.
finish_jobs() {
    local failed=() i
    for i in "${!job_ids[@]}"; do
        printf '\n== %s\n' "${job_titles[i]}"
        wait "${job_ids[i]}" || failed+=("${job_titles[i]}")
        unset 'job_ids[i]'
        cat "$scratch/job-$i.log"
    done
    if [ ${#failed[@]} -gt 0 ]; then
        printf '\n== FAILED: %s' "${failed[@]}"
        echo
    elif [ ${#not_run[@]} -gt 0 ]; then
        printf '\n== All that ran passed, in %s s\n' "$SECONDS"
    else
        printf '\n== All passed, in %s s\n' "$SECONDS"
    fi
    if [ ${#not_run[@]} -gt 0 ]; then
        printf '== DID NOT RUN: %s\n' "${not_run[@]}"
    fi
    [ ${#failed[@]} -eq 0 ]
}

stop_jobs() {
    local id
    for id in ${job_ids[@]+"${job_ids[@]}"}; do
        kill -- "-$id" 2> /dev/null || true
    done
}
