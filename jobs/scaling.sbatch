#!/usr/bin/env bash
# Strong and weak scaling, in one table and one plot. For the options, see --help or docs/clusters.md.
#SBATCH --job-name=irgnm-scaling
#SBATCH --no-requeue

# sbatch runs a copy of this file, but knows where the original is.
jobs=$(dirname -- "$0")
[ -e "$jobs/common.sh" ] || jobs=${SLURM_KEPT_IRGNM_JOBS:-${IRGNM_JOBS:-$(unset "${!SQUEUE_@}" SLURM_CLUSTERS &&
    squeue -h -j"${SLURM_JOB_ID:?}" -o %o | sed 's/\.sbatch .*//; s|/[^/]*$||; q')}}
source "${jobs:?squeue did not tell where this script is. Use jobs/submit, or set IRGNM_JOBS.}/common.sh" || exit

words=("${launcher[@]/#/--launcher=}")
[ -z "${IRGNM_RANKS:-$job}" ] || words+=("--available=$ranks")
exec "$run" python "$jobs/scaling.py" "${words[@]}" "$@"
