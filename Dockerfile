# irgnm-hpc with Firedrake, PETSc and Open MPI. See docs/containers.md.
# Any Debian 12 image serves as the base.
ARG BASE=debian:12-slim

# The recipe, less the lines that PETSc's build does not read, so that a new dependency compiles nothing again.
FROM ${BASE} AS recipe
COPY stack/build-stack.sh stack/environment.sh stack/steps.sh stack/progress.sh /recipe/
COPY stack/image/build-step.sh /recipe/image/
COPY stack/constraints.txt stack/debian-packages.txt /lists/
RUN grep -E '^(run|build) ' /lists/debian-packages.txt >/recipe/debian-packages.txt \
    && grep -iE '^(pip|setuptools|wheel|packaging|cython|numpy|pkgconfig|pybind11|mpi4py|(petsc|slepc)(4py)?|h5py)==' \
        /lists/constraints.txt >/recipe/constraints.txt

# Includes a C compiler: Firedrake compiles each form when it first meets it.
FROM ${BASE} AS system
COPY --from=recipe /recipe /opt/recipe/stack
RUN --mount=type=secret,id=apt.conf /opt/recipe/stack/image/build-step.sh system run

# A layer for each long compilation, so that a failed build goes on where it stopped.
FROM system AS stack
RUN --mount=type=secret,id=apt.conf /opt/recipe/stack/image/build-step.sh system build
RUN --mount=type=secret,id=pip.conf --mount=type=secret,id=certificates \
    /opt/recipe/stack/image/build-step.sh firedrake /opt/firedrake petsc
RUN --mount=type=secret,id=pip.conf --mount=type=secret,id=certificates \
    /opt/recipe/stack/image/build-step.sh firedrake /opt/firedrake slepc4py
RUN --mount=type=secret,id=pip.conf --mount=type=secret,id=certificates \
    /opt/recipe/stack/image/build-step.sh firedrake /opt/firedrake h5py
COPY stack/constraints.txt /opt/recipe/stack/
RUN --mount=type=secret,id=pip.conf --mount=type=secret,id=certificates \
    /opt/recipe/stack/image/build-step.sh firedrake /opt/firedrake
COPY stack/requirements.py /opt/recipe/stack/
COPY setup.cfg /opt/recipe/
RUN --mount=type=secret,id=pip.conf --mount=type=secret,id=certificates \
    /opt/recipe/stack/image/build-step.sh dependencies /opt/firedrake

FROM stack AS package
COPY pyproject.toml setup.cfg README* /source/
COPY irgnm_hpc /source/irgnm_hpc
RUN /opt/firedrake/bin/pip install --no-index --no-deps --no-build-isolation --no-cache-dir --root /package /source

FROM system AS final
COPY --from=stack /opt/firedrake /opt/firedrake
RUN useradd --create-home --uid 1000 irgnm && install -d -o irgnm -g irgnm /results
COPY --from=package /package/opt/firedrake /opt/firedrake
COPY drivers/poisson/case.toml drivers/poisson/data.csv /opt/irgnm-hpc/example/
# Open MPI would refuse root, and more ranks than cores, of which Docker's virtual machine may have one.
ENV PATH=/opt/firedrake/bin:/usr/local/bin:/usr/bin:/bin \
    OMP_NUM_THREADS=1 \
    OMP_THREAD_LIMIT=1 \
    OPENBLAS_NUM_THREADS=1 \
    SCOTCH_PTHREAD_NUMBER=1 \
    OMPI_ALLOW_RUN_AS_ROOT=1 \
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
    OMPI_MCA_rmaps_base_oversubscribe=1
USER irgnm
WORKDIR /results
CMD ["irgnm-hpc", "--help"]
