#!/usr/bin/env bash
# One case for many data files: task N solves the Nth file, and requeues itself. See docs/clusters.md.
#SBATCH --job-name=irgnm-array
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:URG@120

# sbatch runs a copy of this file, but knows where the original is.
jobs=$(dirname -- "$0")
[ -e "$jobs/common.sh" ] || jobs=${SLURM_KEPT_IRGNM_JOBS:-${IRGNM_JOBS:-$(unset "${!SQUEUE_@}" SLURM_CLUSTERS &&
    squeue -h -j"${SLURM_JOB_ID:?}" -o %o | sed 's/\.sbatch .*//; s|/[^/]*$||; q')}}
source "${jobs:?squeue did not tell where this script is. Use jobs/submit, or set IRGNM_JOBS.}/common.sh" || exit

[[ $# -ge 3 && $1 != -* && $2 != -* ]] || refuse "usage: array.sbatch CASE OUT FILE... [-- OPTION OF solve...]"
case_file=$1 out=$2
read_data_files "${@:3}"

solve_file() { # An absolute path is never taken for TOML.
    solve "$case_file" "$out/$(results_name "$1")" --set "data.file=$(absolute "$1")" ${options[@]+"${options[@]}"}
}

if [ -n "$job" ]; then
    task=${SLURM_ARRAY_TASK_ID:-0}
    [[ $task -ge 1 && $task -le ${#files[@]} ]] || refuse "Use jobs/submit, or sbatch --array=1-${#files[@]}."
    solve_file "${files[task - 1]}"
fi

# Without SLURM the files take turns, and one that fails does not hold up the rest.
first_failure=0
for file in "${files[@]}"; do
    status=0
    (solve_file "$file") || status=$?
    [ "$status" = 0 ] || say "$file ended with status $status."
    [ "$status" -lt 75 ] || exit "$status"
    [ "$first_failure" != 0 ] || first_failure=$status
done
exit "$first_failure"
