# What the job scripts share: the site's settings, and the care of a solve. Sourced, with $jobs set to this folder.
set -euo pipefail
jobs=$(CDPATH='' cd -P -- "$jobs" && pwd)
run=${jobs%/*}/run

say() { printf 'irgnm-hpc: %s\n' "$*" >&2; }
refuse() { say "$@" && exit 2; }
absolute() { if [[ $1 == /* ]]; then printf %s "$1"; else printf %s "$PWD/$1"; fi; }

source "$jobs/site.sh"
if [ -n "${IRGNM_SITE:-}" ]; then
    [ -f "$IRGNM_SITE" ] || refuse "IRGNM_SITE names no file: $IRGNM_SITE"
    source "$(absolute "$IRGNM_SITE")"
fi
set +u # module systems read unset variables
prepare_site
set -u

ranks=${IRGNM_RANKS:-${SLURM_NTASKS:-1}}
# Checked before any arithmetic, in which bash would evaluate them.
[[ $ranks =~ ^[1-9][0-9]*$ ]] || refuse "IRGNM_RANKS must be a positive whole number, not '$ranks'."
for setting in warning_seconds max_requeues; do
    [[ ${!setting} =~ ^(0|[1-9][0-9]*)$ ]] || refuse "$setting must be a whole number, not '${!setting}'."
done

launcher=("${plain_launcher[@]}")
job=${SLURM_JOB_ID:-}
[ -z "$job" ] || launcher=("${job_launcher[@]}")
# The last task of an array has the array's own number, which would stand for all its tasks.
[ -z "${SLURM_ARRAY_TASK_ID:-}" ] || job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID

# Sets $files and $options from FILE... [-- OPTION...]. Each file's results are named after it.
read_data_files() {
    local name
    local -A owner=()
    files=()
    while [[ $# -gt 0 && $1 != -- ]]; do
        [ -f "$1" ] || refuse "There is no data file '$1'. Options for solve go after '--'."
        name=$(results_name "$1")
        [ -z "${owner[$name]:-}" ] || refuse "'${owner[$name]}' and '$1' would share the folder '$name'. Rename one."
        owner[$name]=$1
        files+=("$1")
        shift
    done
    [ ${#files[@]} -gt 0 ] || refuse "Name at least one data file."
    options=("${@:2}")
}

results_name() { # FILE
    local name=${1##*/}
    if [[ ${name%.*} == *[!.]* ]]; then printf %s "${name%.*}"; else printf %s "$name"; fi
}

job_field() { squeue --noheader --jobs "$job" --format "$1"; }

# Prints nothing if the job has no time limit.
seconds_left() {
    [[ $(job_field %L) =~ ^(([0-9]+)-)?(([0-9]+):)?([0-9]+):([0-9]+)$ ]] || return 0
    local part=("${BASH_REMATCH[@]}")
    echo $((((10#0${part[2]} * 24 + 10#0${part[4]}) * 60 + 10#${part[5]}) * 60 + 10#${part[6]}))
}

# Runs COMMAND and sets $status. Before the time limit, or on SIGUSR1, it asks COMMAND to stop and sets $warned.
supervise() {
    local child left ask_at='' end_at=''
    left=$(seconds_left)
    if [ -n "$left" ]; then
        local warning=$((warning_seconds < left / 2 ? warning_seconds : left / 2))
        ask_at=$((SECONDS + left - warning))
        end_at=$((SECONDS + left - (warning < 120 ? warning / 2 : 60)))
    fi
    warned=
    trap '[ -n "$warned" ] || ask_at=$SECONDS' USR1
    "$@" &
    child=$!
    while kill -0 "$child" 2>/dev/null; do
        if [[ -n $end_at ]] && ((SECONDS >= end_at)); then
            say "The step will not end within the time limit, and is given up. Its checkpoint stays."
            warned=yes end_at=''
            kill -TERM "$child" 2>/dev/null || true
            # srun needs no more; a solve without a launcher would finish its step.
            { sleep 5 && kill -KILL "$child"; } 2>/dev/null &
        elif [[ -n $ask_at ]] && ((SECONDS >= ask_at)); then
            [ -n "$warned" ] || say "Asking the solve to stop after this step."
            warned=yes ask_at=$((SECONDS + 30)) # again later: a launcher that is still starting drops the signal
            kill -USR1 "$child" 2>/dev/null || true
        fi
        sleep 0.2 || true
    done
    trap '' USR1
    status=0
    wait "$child" || status=$?
}

# Runs a COMMAND that resumes a solve, and ends the script with its status. In a job, an unfinished solve is requeued.
solve_until_done() {
    [ -n "$job" ] || exec "$@"
    local restarts=${SLURM_RESTART_COUNT:-0}
    supervise "$@"
    case $status in
    0 | 2 | 3) exit "$status" ;;
    75) ;;
    *) [ -n "$warned" ] || exit "$status" ;; # the warning kills ranks that are still starting
    esac
    # scontrol would bring back even a job that was cancelled.
    [[ $(job_field %T) != @(CANCELLED|COMPLETING) ]] || exit 75
    if [ "$restarts" -ge "$max_requeues" ]; then
        say "Not finished after $restarts requeues. Submit the same command again to go on."
    else
        say "Requeueing job $job."
        scontrol requeue "$job" || say "SLURM refused. Submit the same command again to go on."
    fi
    exit 75
}

solve() { # CASE OUT [OPTION...]
    solve_until_done "$run" "${launcher[@]}" -n "$ranks" irgnm-hpc solve "$(absolute "$1")" --out "$(absolute "$2")" \
        --resume "${@:3}"
}
