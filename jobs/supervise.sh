# The care of a solve in a job: it is stopped before the time limit, and requeued. Sourced by common.sh.

# The scripts' --signal has SLURM send SIGURG at least this long before the limit. Other programs ignore that signal.
last_call_seconds=120
last_call=
trap 'last_call=yes' URG

# Sets the times of supervise from the seconds that are left.
plan_stop() { # SECONDS
    local warning=$((warning_seconds < (SECONDS + $1) / 2 ? warning_seconds : (SECONDS + $1) / 2))
    limit_at=$((SECONDS + $1))
    warn_at=$((limit_at - warning))
    end_at=$((limit_at - (warning < 120 ? warning / 2 : 60)))
}

# Asks for the time limit, which may have been changed since, or put off by a suspension. No reply is not "no limit".
look_at_limit() {
    local left called=$last_call
    look_at='' last_call=''
    if ! left=$(seconds_left); then
        if [[ -n $called && (-z $limit_at || $limit_at -gt $((SECONDS + 2 * last_call_seconds))) ]]; then
            plan_stop $last_call_seconds
            warn_at=$SECONDS
        elif [ -z "$limit_at" ]; then
            ((pause > 1)) || say "squeue did not tell how much time is left. The solve goes on, and it is asked again."
            look_at=$((SECONDS + pause)) pause=$((pause < 150 ? 2 * pause : 300))
        fi
    elif [ "$left" = UNLIMITED ]; then
        limit_at='' warn_at='' end_at=''
    elif [[ -z $limit_at ]] || (((SECONDS + left - limit_at) ** 2 > 30 ** 2)); then # limits are whole minutes
        plan_stop "$left"
    fi
}

is_due() { [[ -n $1 ]] && ((SECONDS >= $1)); }

# Runs COMMAND and sets $status. Before the time limit, or on SIGUSR1, it asks COMMAND to stop and sets $warned.
supervise() {
    local child look_at=0 pause=1 limit_at='' warn_at='' ask_at='' end_at=''
    warned=
    trap '[ -n "$warned" ] || ask_at=$SECONDS' USR1
    "$@" &
    child=$!
    while kill -0 "$child" 2>/dev/null; do
        if [[ -z $warned ]] && { [ -n "$last_call" ] || is_due "$look_at" || is_due "$warn_at"; }; then
            look_at_limit
            ! is_due "$warn_at" || ask_at=$SECONDS
        fi
        if is_due "$ask_at"; then
            [ -n "$warned" ] || say "Asking the solve to stop after this step."
            warned=yes ask_at=$((SECONDS + 30)) # again later: a launcher that is still starting drops the signal
            kill -USR1 "$child" 2>/dev/null || true
        elif is_due "$end_at"; then
            say "The step will not end within the time limit, and is given up. Its checkpoint stays."
            warned=yes end_at=''
            kill -TERM "$child" 2>/dev/null || true
            # srun needs no more; a solve without a launcher would finish its step.
            { sleep 5 && kill -KILL "$child"; } 2>/dev/null &
        fi
        sleep 0.2 || true
    done
    trap '' USR1
    status=0
    wait "$child" || status=$?
}

requeue() {
    local pause
    for pause in 0 2 8; do # the controller may be busy
        sleep $pause
        # Without Incomplete, it would bring back even a job that was cancelled.
        ! ask_slurm scontrol requeue Incomplete "$job" || return 0
    done
    return 1
}

# Runs a COMMAND that resumes a solve, and ends the script with its status. In a job, an unfinished solve is requeued.
solve_until_done() { # OUT COMMAND...
    local summary=$1/summary.json
    shift
    [ -n "$job" ] || exec "$@"
    local restarts=${SLURM_RESTART_COUNT:-0}
    say "Job $job starts $ranks rank(s). Its CPUs, by node: ${SLURM_JOB_CPUS_PER_NODE:-unknown}."
    supervise "$@"
    # Open MPI 5's mpiexec ends with status 0 when it has lost a node.
    if [[ $status = 0 && ${SLURM_JOB_NUM_NODES:-1} != 1 ]] && ! grep -qs '^  "status": "converged"' -- "$summary"; then
        say "The launcher reports no error, yet the solve is unfinished. A node may have been lost."
        status=75
    fi
    case $status in
    0 | 2 | 3) exit "$status" ;;
    75) ;;
    *) [ -n "$warned" ] || exit "$status" ;; # the warning kills ranks that are still starting
    esac
    if [ "$restarts" -ge "$max_requeues" ]; then
        say "Not finished after $restarts requeues. Submit the same command again to go on."
    else
        say "Requeueing job $job."
        requeue || say "SLURM refused. Submit the same command again to go on."
    fi
    exit 75
}
