# What differs from one cluster to the next. Every script in this folder reads this file, as bash.
# To keep your settings out of the checkout, put those that differ in another file and name it in IRGNM_SITE.

# What jobs/submit asks for, such as --partition=compute or --account=NAME. Its own options come later, and win,
# and a size that it is given, such as --nodes=2 --ntasks-per-node=32, replaces the --ntasks here.
sbatch_options=(--ntasks=2 --time=12:00:00)

# What starts the ranks inside a job, and outside one. Each is given "-n RANKS". Many sites prefer (srun --mpi=pmix).
job_launcher=(mpiexec)
plain_launcher=(mpiexec)

# A solve is asked to stop this long before the job's time limit. Allow for its longest Newton step.
warning_seconds=600

# A job that has been requeued this often ends with status 75 instead.
max_requeues=20

# Modules and variables, set before anything runs.
prepare_site() {
    : # module load openmpi
    # export IRGNM_PYTHON=/path/to/firedrake/bin/python     # a Firedrake of your own
    # export FIREDRAKE_CACHE_DIR=/scratch/$USER/irgnm-cache # compiled kernels
    # export PYOP2_CFLAGS=-march=x86-64-v3                  # if the nodes that share it have different processors
}

# For apptainer.sbatch: the program, more options for its "exec" such as (--bind /scratch), and what starts
# one container for each rank when the job has several nodes.
apptainer=apptainer
apptainer_options=()
apptainer_launcher=(srun --mpi=pmix)
