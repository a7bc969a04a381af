#!/usr/bin/env bash
# solve.sbatch in the Dockerfile's image, under Apptainer 1.1 or later. See docs/containers.md.
#SBATCH --job-name=irgnm-apptainer
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:URG@120

# sbatch runs a copy of this file, but knows where the original is.
jobs=$(dirname -- "$0")
[ -e "$jobs/common.sh" ] || jobs=${SLURM_KEPT_IRGNM_JOBS:-${IRGNM_JOBS:-$(unset "${!SQUEUE_@}" SLURM_CLUSTERS &&
    squeue -h -j"${SLURM_JOB_ID:?}" -o %o | sed 's/\.sbatch .*//; s|/[^/]*$||; q')}}
source "${jobs:?squeue did not tell where this script is. Use jobs/submit, or set IRGNM_JOBS.}/common.sh" || exit

[[ $# -ge 3 && $1 != -* && $2 != -* && $3 != -* ]] ||
    refuse "usage: apptainer.sbatch IMAGE CASE OUT [OPTION OF solve...]"
image=$(absolute "$1") case_file=$(absolute "$2") out=$(absolute "$3")
command -v "$apptainer" >/dev/null || refuse "There is no program '$apptainer'. Load its module in jobs/site.sh."
[ -e "$image" ] || refuse "There is no image '$1'."
[ -f "$case_file" ] || refuse "There is no case file '$2'."

# The image is read-only, and its kernels are not the host's.
cache=$(absolute "${FIREDRAKE_CACHE_DIR:-$HOME/.cache/irgnm-hpc}")/apptainer
container=("$apptainer" exec --no-eval)
for folder in "$PWD" "${case_file%/*}" "$out" "$cache"; do
    [[ $folder != *[:,]* ]] || refuse "Apptainer cannot bind a folder with ':' or ',' in its name: $folder"
    container+=(--bind "${folder:-/}")
done
mkdir -p -- "$out" "$cache" || refuse "Choose another OUT, or set FIREDRAKE_CACHE_DIR in jobs/site.sh."
container+=(${apptainer_options[@]+"${apptainer_options[@]}"})
inside=(env -u PYTHONPATH -u PYTHONHOME -u PETSC_DIR -u PETSC_ARCH -u SLEPC_DIR PYTHONNOUSERSITE=1
    "FIREDRAKE_CACHE_DIR=$cache" "XDG_CACHE_HOME=$cache" "PYOP2_CFLAGS=${PYOP2_CFLAGS:-}")
inversion=(irgnm-hpc solve "$case_file" --out "$out" --resume "${@:4}")

if [ "${SLURM_JOB_NUM_NODES:-1}" = 1 ]; then
    # The image's own mpiexec, kept from SLURM's variables: nothing has to match the host's MPI.
    solve_until_done "$out" "${container[@]}" --cleanenv "$image" "${inside[@]}" \
        mpiexec --oversubscribe -n "$ranks" "${inversion[@]}"
else
    pass_cpus_per_task "${apptainer_launcher[@]}"
    solve_until_done "$out" "${apptainer_launcher[@]}" -n "$ranks" \
        "${container[@]}" "$image" "${inside[@]}" "${inversion[@]}"
fi
