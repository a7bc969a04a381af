# What the job scripts share: the site's settings, the ranks and their launcher. Sourced, with $jobs set to this folder.
set -euo pipefail
jobs=$(CDPATH='' cd -P -- "$jobs" && pwd)
run=${jobs%/*}/run

say() { printf 'irgnm-hpc: %s\n' "$*" >&2; }
refuse() { say "$@" && exit 2; }
absolute() { if [[ $1 == /* ]]; then printf %s "$1"; else printf %s "$PWD/$1"; fi; }

source "$jobs/allocation.sh"
source "$jobs/supervise.sh"

# Whatever --export says, sbatch passes on the variables named SLURM_*. jobs/submit sends ours under such names.
if [[ -z ${SLURM_KEPT_IRGNM_JOBS:-}${IRGNM_SITE:-} && -n $job && ,${SLURM_EXPORT_ENV:-ALL}, != *,[Aa][Ll][Ll],* ]]; then
    say "With --export=$SLURM_EXPORT_ENV this job has no IRGNM_SITE, and reads only jobs/site.sh. Use jobs/submit."
fi
for kept in "${!SLURM_KEPT_@}"; do
    name=${kept#SLURM_KEPT_}
    export "$name=${!name-${!kept}}"
    unset "$kept"
done
export PATH HOME=${HOME:-$(echo ~)} # --export=NONE may leave neither

source "$jobs/site.sh"
if [ -n "${IRGNM_SITE:-}" ]; then
    [ -f "$IRGNM_SITE" ] || refuse "IRGNM_SITE names no file: $IRGNM_SITE"
    source "$(absolute "$IRGNM_SITE")"
fi
set +u # module systems read unset variables
prepare_site
set -u

ranks=1 launcher=("${plain_launcher[@]}")
if [ -n "$job" ]; then
    launcher=("${job_launcher[@]}")
    count_ranks
    settle_job_steps
    pass_cpus_per_task "${launcher[@]}"
fi
ranks=${IRGNM_RANKS:-$ranks}
# Checked before any arithmetic, in which bash would evaluate them.
[[ $ranks =~ ^[1-9][0-9]*$ ]] || refuse "IRGNM_RANKS must be a positive whole number, not '$ranks'."
for setting in warning_seconds max_requeues; do
    [[ ${!setting} =~ ^(0|[1-9][0-9]*)$ ]] || refuse "$setting must be a whole number, not '${!setting}'."
done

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

solve() { # CASE OUT [OPTION...]
    solve_until_done "$2" "$run" "${launcher[@]}" -n "$ranks" \
        irgnm-hpc solve "$(absolute "$1")" --out "$(absolute "$2")" --resume "${@:3}"
}
