"""./run and the stack's recipe, against stand-ins for apt-get, sudo, conda and Python."""

import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from checkouts import CHECKOUT, copy_checkout

COMPILED = ["petsc", "petsc4py", "slepc", "slepc4py", "h5py", "firedrake"]
TOOLS = "awk bash cat cksum date dirname env flock grep ln mkdir mktemp nproc readlink realpath rm sed sh sleep tail"
TOOLS += " find touch tr true"

STAND_INS = {
    "id": 'echo "${USER_ID:-0}"',
    "gcc": "echo x86_64-linux-gnu",
    "dpkg": "",
    "dpkg-query": 'sed "s/^/installed /" "$HOME/packages"',
    "apt-get": """echo apt noise; [ "$1" = install ] || exit 0
        echo "apt-get ${SUDO:+by sudo}" >>"$HOME/calls"; printf '%s\\n' "$@" >>"$HOME/packages" """,
    "python3": """echo "python $*" >>"$HOME/python-calls"
        case $* in
        *find_spec*) exit 1 ;;
        *version_info*) [[ $0 == */conda/* || -z $OTHER_VERSION ]] ;;
        *petsc4py.PETSc) [[ $(readlink "$0") == */conda/* || -z $CANNOT_LOAD ]] ;;
        '-m venv'*) venv=${!#}; mkdir -p "$venv/bin" "$venv/lib/python3.11/site-packages/pip-1.dist-info"
            touch "$venv/lib/python3.11/site-packages/pip-1.dist-info/INSTALLER"; ln -s "$0" "$venv/bin/python" ;;
        *--requirement*) cat >/dev/null; echo dependencies >>"$HOME/calls" ;;
        *--no-cache-dir*) name=${!#}; record=${0%/bin/*}/lib/python3.11/site-packages/$name-1.dist-info
            echo compiler noise; echo compiler warning >&2; echo "$name" >>"$HOME/calls"; mkdir "$record"
            echo "$PETSC_CONFIGURE_OPTIONS PETSC_DIR=$PETSC_DIR LDFLAGS=$LDFLAGS" >"$HOME/$name.options"
            [ "$name" != "$FAIL_AT" ] || exit 1
            if [ "$name" = "$PAUSE_AT" ]; then
                echo $$ >"$HOME/pid"; touch "$HOME/paused"; until [ -e "$HOME/go" ]; do sleep 0.02; done
            fi
            touch "$record/INSTALLER" ;;
        esac""",
}
PACKAGE_MANAGER = """echo "${0##*/}" >>"$HOME/calls"; echo "$*" >"$HOME/conda.options"; echo conda noise
    mkdir "$3" || exit; [ "$FAIL_AT" != download ] || exit 1
    mkdir -p "$3"/{bin,lib/python3.11/site-packages/{numpy,petsc4py}}; ln -s "$HOME/tools/python3" "$3/bin/python" """


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_running(pid):
    try:
        return "zombie" not in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return False


class Machine:
    """A Debian 12 with nothing installed, which records what is asked of it."""

    def __init__(self, home):
        self.home = home
        self.checkout = copy_checkout(home / "my checkout")
        self.venv = home / ".cache/irgnm-hpc/firedrake-2026.10.0"
        self.conda_venv = home / ".cache/irgnm-hpc/conda-forge-2026.10.0"
        (home / "tools").mkdir()
        for tool in TOOLS.split():
            (home / "tools" / tool).symlink_to(shutil.which(tool))
        for name, script in STAND_INS.items():
            self.add_tool(name, script)
        (home / "os-release").write_text('ID=debian\nVERSION_ID="12"\n')
        (home / "packages").write_text("gcc\n")
        (home / "calls").touch()

    def add_tool(self, name, script):
        (self.home / "tools" / name).write_text(f"#!/usr/bin/env bash\n{script}\n")
        (self.home / "tools" / name).chmod(0o755)

    def start(self, *arguments, script="run", **variables):
        base = {"HOME": self.home, "PATH": self.home / "tools", "IRGNM_OS_RELEASE": self.home / "os-release"}
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        words = [self.checkout / script, *arguments]
        return subprocess.Popen(words, env=base | variables, cwd="/", text=True, start_new_session=True, **pipes)

    def run(self, *arguments, input="", **options):
        process = self.start(*arguments, **options)
        stdout, stderr = process.communicate(input, timeout=120)
        return subprocess.CompletedProcess(arguments, process.returncode, stdout, stderr)

    def calls(self):
        """What was installed since the last look."""
        lines = [line.strip() for line in (self.home / "calls").read_text().splitlines()]
        (self.home / "calls").write_text("")
        return lines


@pytest.fixture
def machine(tmp_path):
    if sys.platform != "linux":
        pytest.skip("the recipe needs Linux's tools")
    yield Machine(tmp_path)
    (tmp_path / "go").touch()


@pytest.fixture
def cluster(machine):
    """No root, no Debian, and micromamba."""
    if platform.machine() != "x86_64":
        pytest.skip("conda-forge's stack is for x86-64")
    (machine.home / "os-release").write_text("ID=rocky\n")
    machine.add_tool("id", "echo 1000")
    machine.add_tool("micromamba", PACKAGE_MANAGER)
    return machine


def test_first_run_builds_quietly_and_leaves_the_streams_to_the_command(machine):
    result = machine.run("cat", input="piped in", PETSC_DIR="/another/petsc")
    assert (result.returncode, result.stdout) == (0, "piped in")
    assert machine.calls() == ["apt-get", *COMPILED, "dependencies"]
    assert "Compiling petsc" in result.stderr
    assert all(line.startswith("irgnm-hpc: ") and line.isprintable() for line in result.stderr.splitlines())
    assert "compiler noise" in (machine.venv / ".irgnm-hpc/build.log").read_text()
    options = (machine.home / "petsc.options").read_text().split()
    lib = "/usr/lib/x86_64-linux-gnu"
    assert f"--with-hdf5-lib=[{lib}/libhdf5_openmpi_hl.so,{lib}/libhdf5_openmpi.so]" in options
    assert "PETSC_DIR=" in options


def test_later_runs_start_no_python_and_become_the_command(machine):
    machine.run("true")
    (machine.home / "python-calls").unlink()
    process = machine.start("sh", "-c", "echo $$ $OMP_NUM_THREADS $OMPI_MCA_rmaps_base_oversubscribe; exit 75")
    assert process.communicate() == (f"{process.pid} 1 1\n", "")
    assert process.returncode == 75
    assert not (machine.home / "python-calls").exists()


def test_changed_requirements_are_installed_once(machine):
    machine.run("true")
    machine.calls()
    with open(machine.checkout / "setup.cfg", "a") as file:
        file.write("# changed\n")
    assert machine.run("true").returncode == machine.run("true").returncode == 0
    assert machine.calls() == ["dependencies"]


@pytest.mark.parametrize("user", ["0", "1000"])
def test_a_built_stack_gets_newly_listed_debian_packages_or_names_them(machine, user):
    machine.run("true")
    machine.calls()
    with open(machine.checkout / "stack/debian-packages.txt", "a") as file:
        file.write("run libnew1\n")
    result = machine.run("true", USER_ID=user)
    assert result.returncode == 0
    if user == "0":
        assert "libnew1" in (machine.home / "packages").read_text().split()
    else:
        assert "apt-get install --no-install-recommends libnew1\n" in result.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_build_continues_with_the_unfinished_step(machine, number):
    process = machine.start("true", PAUSE_AT="slepc")
    wait_until((machine.home / "paused").exists)
    compiler = (machine.home / "pid").read_text().strip()
    if signal.getsignal(number) == signal.SIG_IGN:
        number = signal.SIGTERM  # a shell's background jobs inherit an ignored SIGINT
    process.send_signal(number)
    if number == signal.SIGKILL:
        os.kill(int(compiler), number)
    process.communicate(timeout=60)
    assert process.returncode == -number
    wait_until(lambda: not is_running(compiler))
    machine.calls()
    assert machine.run("true").returncode == 0
    assert machine.calls() == [*COMPILED[2:], "dependencies"]


def test_a_failed_step_shows_its_output_and_is_tried_again(machine):
    result = machine.run("sh", "-c", "echo ran", FAIL_AT="h5py")
    assert (result.returncode, result.stdout) == (1, "")
    assert "compiler warning" in result.stderr and "build.log" in result.stderr
    machine.calls()
    assert machine.run("true").returncode == 0
    assert machine.calls() == ["h5py", "firedrake", "dependencies"]


def test_started_twice_it_builds_once(machine):
    first = machine.start("true", PAUSE_AT="petsc")
    wait_until((machine.home / "paused").exists)
    second = machine.start("true")
    assert "waiting" in second.stderr.readline()
    (machine.home / "go").touch()
    for process in (first, second):
        process.communicate(timeout=60)
        assert process.returncode == 0
    assert machine.calls() == ["apt-get", *COMPILED, "dependencies"]


def test_the_command_does_not_hold_the_lock(machine):
    assert machine.run("flock", "--nonblock", f"{machine.venv}.lock", "true").returncode == 0


def test_without_root_it_uses_sudo(machine):
    machine.add_tool("sudo", 'SUDO=1 exec "$@"')
    assert machine.run("true", USER_ID="1000").returncode == 0
    assert machine.calls()[0] == "apt-get by sudo"


@pytest.mark.parametrize("refusing_sudo", [False, True])
def test_without_sudo_it_names_just_the_missing_packages(machine, refusing_sudo):
    if refusing_sudo:
        machine.add_tool("sudo", "exit 1")
    result = machine.run("true", USER_ID="1000")
    assert (result.returncode, machine.calls()) == (1, [])
    named = next(line for line in result.stderr.splitlines() if "apt-get install" in line).split()
    assert {"python3-venv", "libopenmpi-dev"} <= set(named) and "gcc" not in named

    (machine.home / "packages").write_text("\n".join(["gcc", *named, ""]))
    assert machine.run("true", USER_ID="1000").returncode == 0


def test_another_system_is_told_how_to_use_its_own_firedrake(machine):
    (machine.home / "os-release").write_text('ID=rocky\nVERSION_ID="9.4"\n')
    result = machine.run("true")
    assert (result.returncode, machine.calls()) == (1, [])
    assert "activate" in result.stderr and "IRGNM_PYTHON" in result.stderr


@pytest.mark.parametrize("cache", ["my cache", "os-release/cache"])
def test_an_unusable_cache_folder_is_refused_at_once(machine, cache):
    result = machine.run("true", XDG_CACHE_HOME=machine.home / cache)
    assert (result.returncode, machine.calls()) == (1, [])
    assert "XDG_CACHE_HOME" in result.stderr


def test_the_steps_can_be_taken_one_at_a_time(machine):
    def stage(*arguments):
        result = machine.run(*arguments, script="stack/build-stack.sh")
        assert result.returncode == 0, result.stderr
        return machine.calls() or result.stdout.split()

    assert "openmpi-bin" in stage("list", "run") and "cmake" not in stage("list", "run")
    assert stage("system", "run", "build") == ["apt-get"]
    assert stage("firedrake", machine.home / "venv") == COMPILED
    assert stage("dependencies", machine.home / "venv") == ["dependencies"]
    assert machine.run("system", "rnu", script="stack/build-stack.sh").returncode == 1


@pytest.mark.parametrize(
    ("name", "variable"),
    [("micromamba", None), ("mamba", None), ("conda", None), ("conda", "CONDA_EXE"), ("micromamba", "MAMBA_EXE")],
)
def test_a_package_manager_is_all_that_a_cluster_needs(cluster, name, variable):
    folder = cluster.home / ("my programs" if variable else "tools")
    folder.mkdir(exist_ok=True)
    (cluster.home / "tools/micromamba").rename(folder / name)
    settings = {"LDFLAGS": "-L/site/lib"} | ({variable: folder / name} if variable else {})
    result = cluster.run("cat", input="piped in", **settings)
    assert (result.returncode, result.stdout) == (0, "piped in"), result.stderr
    first, *compiled, last = cluster.calls()
    assert (first, sorted(compiled), last) == (name, ["firedrake", "h5py", "libsupermesh"], "dependencies")
    options = (cluster.home / "conda.options").read_text()
    assert "--override-channels --channel conda-forge " in options and " petsc=3.26.0=real* " in options
    assert ("--no-default-packages" in options) == (name == "conda")
    assert "LDFLAGS=" in (cluster.home / "firedrake.options").read_text().split()

    (folder / name).unlink()  # as on a compute node
    (cluster.home / "python-calls").unlink()
    result = cluster.run("sh", "-c", 'echo "$VIRTUAL_ENV $OMPI_CC $LD_LIBRARY_PATH."')
    assert (result.stdout, result.stderr) == (f"{cluster.conda_venv} gcc .\n", "")
    assert not (cluster.home / "python-calls").exists()


@pytest.mark.parametrize("obstacle", [None, "OTHER_VERSION", "CANNOT_LOAD"])
def test_the_machines_python_is_kept_where_it_will_do(cluster, obstacle):
    assert cluster.run("true", **({obstacle: "1"} if obstacle else {})).returncode == 0
    expected = cluster.conda_venv / "conda/bin/python" if obstacle else cluster.home / "tools/python3"
    assert (cluster.conda_venv / "bin/python").readlink() == expected


@pytest.mark.parametrize(
    ("failing", "repeated"),
    [
        ("download", {"micromamba", "libsupermesh", "firedrake", "h5py"}),
        ("libsupermesh", {"libsupermesh", "firedrake"}),
        ("h5py", {"h5py"}),
    ],
)
def test_a_failed_set_up_from_conda_forge_repeats_only_what_is_missing(cluster, failing, repeated):
    result = cluster.run("sh", "-c", "echo ran", FAIL_AT=failing)
    assert (result.returncode, result.stdout) == (1, "")
    cluster.calls()
    assert cluster.run("true").returncode == 0
    assert set(cluster.calls()) == repeated | {"dependencies"}


def test_an_interruption_ends_the_compilers_that_run_side_by_side(cluster):
    process = cluster.start("true", PAUSE_AT="firedrake")
    wait_until((cluster.home / "paused").exists)
    process.terminate()
    process.communicate(timeout=60)
    wait_until(lambda: not is_running((cluster.home / "pid").read_text().strip()))
    cluster.calls()
    assert cluster.run("true").returncode == 0
    assert set(cluster.calls()) - {"h5py"} == {"firedrake", "dependencies"}


@pytest.mark.parametrize(
    ("state", "own_status", "status"), [("NORMALLY TERMINATED", 0, 0), ("RUNNING", 3, 3), ("RUNNING", 0, 75)]
)
def test_mpiexec_on_several_hosts_passes_signals_on_and_fails_if_one_is_lost(cluster, state, own_status, status):
    cluster.run("true")
    (cluster.conda_venv / "bin/python").unlink()
    (cluster.conda_venv / "bin/python").symlink_to(sys.executable)
    script = f"""trace='[a:25] [prterun-a-25@0,0] [1.5] ACTIVATING JOB prterun-a-25@1 STATE {state}'
        trap 'echo "from a rank$trace" >&2; exit {own_status}' USR1
        read line; echo "$line $*"; while sleep 0.02; do :; done"""
    cluster.add_tool("launcher", script)
    (cluster.home / "tools/launcher").rename(cluster.conda_venv / "conda/bin/mpiexec")
    process = cluster.start("mpiexec", "--host", "a,b", "solve")
    print("piped", file=process.stdin, flush=True)
    assert process.stdout.readline() == "piped --host a,b solve\n"
    caught = 1 << signal.SIGUSR1 - 1
    wait_until(lambda: int(re.search(r"SigCgt:(.*)", Path(f"/proc/{process.pid}/status").read_text())[1], 16) & caught)
    process.send_signal(signal.SIGUSR1)
    said = process.communicate(timeout=60)[1]
    assert process.returncode == status
    assert said == "from a rank" + (status == 75) * "irgnm-hpc: mpiexec lost a host, and the job did not finish.\n"


def test_a_compiled_stack_stays_in_use_unless_the_other_is_asked_for(cluster):
    def used(*outer, **variables):
        return Path(cluster.run(*outer, "sh", "-c", 'printf %s "$VIRTUAL_ENV"', **variables).stdout)

    (cluster.home / "os-release").write_text('ID=debian\nVERSION_ID="12"\n')
    cluster.add_tool("id", "echo 0")
    assert used(IRGNM_STACK="source") == used() == cluster.venv
    assert "micromamba" not in cluster.calls()
    assert used(IRGNM_STACK="conda") == cluster.conda_venv
    assert used() == cluster.venv
    assert used(OMPI_LIBDIR_LOC=cluster.conda_venv / "conda/lib") == cluster.conda_venv  # a rank behind ssh
    assert used("env", "IRGNM_STACK=conda", cluster.checkout / "run") == cluster.conda_venv
    assert used("env", "-u", "IRGNM_STACK", cluster.checkout / "run", IRGNM_STACK="conda") == cluster.conda_venv


@pytest.mark.parametrize(("choice", "advice"), [("conda", "x86-64|micromamba"), ("mamba", "conda or source")])
def test_a_stack_that_cannot_be_had_is_refused(machine, choice, advice):
    result = machine.run("true", IRGNM_STACK=choice)
    assert (result.returncode, machine.calls()) == (1, [])
    assert re.search(advice, result.stderr)


def test_both_stacks_have_the_same_versions():
    def versions(name):
        return dict(re.findall(r"^([\w-]+)==?([\d.]+)", (CHECKOUT / "stack" / name).read_text(), re.MULTILINE))

    conda, pip = versions("conda-packages.txt"), versions("constraints.txt")
    shared = conda.keys() & pip.keys()
    assert shared >= {"petsc", "petsc4py", "slepc", "slepc4py", "mpi4py", "numpy", "scipy", "scikit-sparse"}
    assert {name: conda[name] for name in shared} == {name: pip[name] for name in shared}


def test_an_active_firedrake_is_used_and_left_unchanged(machine):
    machine.add_tool("micromamba", PACKAGE_MANAGER)
    own = machine.home / "own firedrake"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", own], check=True)
    packages = next(own.glob("lib/python*/site-packages"))
    for name, source in {"firedrake": "", "pip": "print('stand-in')"}.items():
        (packages / name).mkdir()
        (packages / name / "__init__.py").touch()
        (packages / name / "__main__.py").write_text(source)
    (machine.home / "os-release").write_text("ID=rocky\n")
    before = sorted(own.rglob("*"))
    active = {"PATH": f"{own}/bin:{machine.home}/tools", "PETSC_DIR": "/their/petsc", "PYTHONDONTWRITEBYTECODE": "1"}
    script = "import firedrake, os; print(firedrake.__path__[0], os.environ['PETSC_DIR'])"
    result = machine.run("python", "-c", script, **active)
    assert result.stdout == f"{packages}/firedrake /their/petsc\n", result.stderr
    assert (machine.calls(), sorted(own.rglob("*"))) == ([], before)

    (next(machine.venv.parent.glob("beside-*/lib/python*/site-packages")) / "added.py").touch()
    assert machine.run(own / "bin/python", "-c", "import added", **active).returncode == 0
    assert machine.run("python", "-c", "import firedrake", IRGNM_PYTHON=own / "bin/python").returncode == 0
