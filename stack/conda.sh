# The steps that make the stack from conda-forge's packages, without root. Sourced after steps.sh.
# The packages lie in $venv/conda. $venv/lib is a link to its lib, so that the machine's Python and pip work there too.

conda=$venv/conda

require_conda() {
    conda_forge_has_packages || fail "conda-forge's stack is for Linux on x86-64. Unset IRGNM_STACK."
    [ -e "$venv/$state/conda" ] || package_manager >/dev/null ||
        fail "conda-forge's stack needs micromamba, mamba or conda on PATH. See docs/install.md."
}

fetch_conda_packages() {
    local manager packages options=(--yes --override-channels --channel conda-forge --no-pin)
    manager=$(package_manager)
    [[ ${manager##*/} != conda ]] || options+=(--no-default-packages)
    mapfile -t packages < <(grep -vE '^(#|$)' "$checkout/stack/conda-packages.txt")
    unset PYTHONPATH PYTHONHOME # conda is a Python program
    rm -rf "$conda"
    # Downloads of our own, since the files are linked to those, and pip will change some.
    CONDA_PKGS_DIRS=$venv/downloads CONDA_ALLOW_SOFTLINKS=false CONDA_ALWAYS_SOFTLINK=false \
        "$manager" create --prefix "$conda" "${options[@]}" "${packages[@]}"
    ln -sfn conda/lib "$venv/lib"
    touch "$venv/$state/conda"
    rm -rf "$venv/downloads"
}

# conda-forge's Python compiles, since the machine's may have no headers. A loaded module's settings must not get in.
conda_pip() {
    unset CC CXX FC {C,CPP,CXX,F,LD}FLAGS CPATH {C,CPLUS}_INCLUDE_PATH {,LD_}LIBRARY_PATH PKG_CONFIG_PATH MPI_HOME
    unset CMAKE_{ARGS,PREFIX_PATH,GENERATOR} HDF5_{DIR,INCLUDEDIR,LIBDIR,VERSION,PKGCONFIG_NAME} CONDA_PREFIX VIRTUAL_ENV
    use_conda_compilers
    while [[ $1 == [A-Z]*=* ]]; do export "$1" && shift; done
    venv=$conda PYTHONNOUSERSITE=1 pip_install "$@"
}

conda_compile() { # PACKAGE [VARIABLE=VALUE...] [PIP OPTION...]
    has "$1" || (conda_pip "${@:2}" --verbose --no-cache-dir --no-deps "$1")
}

compile_firedrake() {
    conda_compile libsupermesh FC=gfortran CMAKE_PREFIX_PATH="$conda"
    # Firedrake ships C files made for a newer NumPy, and Cython remakes them only if a .pxd is younger.
    find "$conda"/lib/python3.11/site-packages/{numpy,petsc4py} -name '*.pxd' -exec touch {} +
    conda_compile firedrake CFLAGS=-O1 CXXFLAGS=-O0 --no-build-isolation
}

# conda-forge has no h5py for this HDF5 with MPI. It only passes arrays on, so it needs no optimising.
compile_h5py() {
    conda_compile h5py CC=mpicc CFLAGS=-O0 HDF5_MPI=ON HDF5_DIR="$conda" --no-build-isolation --no-binary h5py
}

side_by_side() { # COMMAND COMMAND
    local first second status=0
    "$1" &
    first=$!
    "$2" &
    second=$!
    wait "$first" || status=$?
    wait "$second" || status=$?
    return "$status"
}

# The machine's Python if it is 3.11 and can load conda-forge's libraries, and else conda-forge's own.
choose_python() {
    local python library
    unset PYTHONPATH PYTHONHOME LD_LIBRARY_PATH
    # A process has one library of each name. Were the system's older ones loaded first, PETSc could not be.
    # LD_LIBRARY_PATH would do too, but would also reach ssh, srun and git.
    for library in libssl.so.3 libstdc++.so.6; do
        echo "import _ctypes, os, sys; _ctypes.dlopen(os.path.join(sitedir, '../../$library'), os.RTLD_LOCAL)"
    done >"$venv/lib/python3.11/site-packages/conda-libraries.pth"
    ln -sfn .. "$conda/lib/python3.11/lib" # where petsc4py and slepc4py look for their libraries
    # On other hosts mpiexec puts this folder on LD_LIBRARY_PATH, and the machine's Python must keep its own library.
    rm -f "$conda"/lib/libpython3*.so*
    for python in python3 python3.11 /usr/bin/python3 "$conda/bin/python"; do
        rm -f "$venv"/bin/python*
        "$python" -c 'import sys; sys.exit(sys.version_info[:2] != (3, 11))' &&
            "$python" -m venv --without-pip "$venv" &&
            "$venv/bin/python" -c 'import bz2, ctypes, hashlib, lzma, sqlite3, ssl, uuid, zlib, slepc4py, petsc4py.PETSc' &&
            return
    done
    return 1
}

build_on_conda() {
    rm -f "$venv/$state/stack"
    [ -e "$venv/$state/conda" ] || step "Fetching PETSc, SLEPc, MPI and compilers (400 MB)" fetch_conda_packages
    forget_half_installed
    step "Installing build tools" conda_pip cython pkgconfig pybind11 petsctools firedrake-rtree rtree
    step "Compiling Firedrake and h5py (about 2 minutes)" side_by_side compile_firedrake compile_h5py
    step "Choosing a Python" choose_python
    touch "$venv/$state/stack"
}
