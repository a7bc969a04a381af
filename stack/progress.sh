# Runs long commands with plain lines of progress on standard error and their output in $log. Sourced.

step_failed() { # TITLE
    tail -n 25 "$log" >&2
    fail "$1 failed. The whole log is $log
Finished steps are kept: run the same command again to continue."
}

# A line each minute, until the step's process is gone.
heartbeat() { # PID
    local seconds=0
    while sleep 1 2>&- && kill -0 "$1" 2>/dev/null; do
        seconds=$((seconds + 1))
        [ $((seconds % 60)) != 0 ] || say "    still working, $((seconds / 60)) min"
    done
}

interrupted() { # SIGNAL PID...
    local signal=$1 job
    for job in "${@:2}"; do kill -TERM -- "-$job" 2>/dev/null || true; done
    say "Interrupted. Finished steps are kept: run the same command again to continue."
    trap - "$signal"
    kill "-$signal" $$
}

step() { # TITLE COMMAND...
    local title=$1 job pulse signal status=0
    say "[$(printf '%2d:%02d' $((SECONDS / 60)) $((SECONDS % 60)))] $title"
    printf '\n=== %s: %s\n' "$(date)" "$title" >>"$log"
    # In a process group of its own, so that an interruption can end all of its compilers.
    set -m
    (cd "$venv" && "${@:2}") </dev/null >>"$log" 2>&1 &
    job=$!
    heartbeat "$job" </dev/null >/dev/null 9>&- &
    pulse=$!
    set +m
    disown "$pulse"
    for signal in INT TERM HUP; do trap "interrupted $signal $job $pulse" "$signal"; done
    wait "$job" || status=$?
    kill -TERM -- "-$pulse" 2>/dev/null || true
    trap - INT TERM HUP
    [ "$status" = 0 ] || step_failed "$title"
}
