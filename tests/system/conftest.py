"""Fixtures that run the project's commands as a user would, and the closing line."""
import fcntl
import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("BUILD", ROOT / "build"))
BACKENDS = ["chaos", "hybrid", "tlsf", "slab", "buddy"]

# What `make test ALLOC=...` would otherwise pass down.
SETTINGS = ("MAKEFLAGS MFLAGS MAKELEVEL ALLOC GROW WORKLOAD MEM SMP KEEP CHECK TRACE MODULES FEATURES ONLY "
            "TIMEOUT ICOUNT LOG ELF PREFIX DESTDIR BUILD BOOTARGS CROSS QEMU_FLAGS").split()


def slow(*values, **more):
    """A case that waits for `make test-extra`."""
    return pytest.param(*values, marks=pytest.mark.slow, **more)


def environment(**more):
    return {name: value for name, value in os.environ.items() if name not in SETTINGS} | more


def run(*command, ok=True, cwd=ROOT, env=None, **more):
    """Returns all that the command printed, once it has succeeded or failed as expected."""
    more.setdefault("stdin", None if "input" in more else subprocess.DEVNULL)
    done = subprocess.run([str(word) for word in command], cwd=cwd, env=environment(**(env or {})),
                          stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=400, **more)
    output = done.stdout.decode(errors="replace")
    assert (done.returncode == 0) == ok, f"status {done.returncode}:\n{output[-3000:]}"
    return output


@pytest.fixture(scope="session")
def build():
    """Tests that run side by side must not build in one folder."""
    return BUILD / "tests" / os.environ.get("PYTEST_XDIST_WORKER", "alone")


@pytest.fixture(scope="session")
def make(build):
    return lambda *arguments, **more: run("make", f"BUILD={build}", *arguments, **more)


@pytest.fixture
def dist(make, build, tmp_path):
    def copied(alloc="hybrid", *settings):
        make("dist", f"ALLOC={alloc}", *settings)
        shutil.copytree(build / "dist", tmp_path, dirs_exist_ok=True)
        return tmp_path
    return copied


@pytest.fixture(scope="session")
def once(tmp_path_factory):
    """The folder that `fill` has filled, in whichever worker came first."""
    mine = tmp_path_factory.getbasetemp()
    common = mine.parent if "PYTEST_XDIST_WORKER" in os.environ else mine

    def filled(name, fill):
        with open(common / f"{name}.lock", "a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not os.fstat(lock.fileno()).st_size:
                (common / name).mkdir(exist_ok=True)
                fill(common / name)
                lock.write("filled")
        return common / name
    return filled


@pytest.fixture(scope="session")
def prefix(make, once):
    return once("prefix", lambda folder: make("install", f"PREFIX={folder}", "FEATURES=GC"))


@pytest.fixture
def shell(prefix, tmp_path):
    """Runs commands beside app.c, with kheap installed."""
    env = {"PATH": f"{prefix}/bin:{os.environ['PATH']}", "PKG_CONFIG_PATH": f"{prefix}/lib/pkgconfig", "PYTHONPATH": "",
           "LEAKS": f"env KHEAP_DUMP=dump LD_PRELOAD={prefix}/lib/libkheap-leaks.so"}

    def run_with(source, commands, **more):
        (tmp_path / "app.c").write_text(source)
        return run("sh", "-ec", commands, cwd=tmp_path, env=env, **more)
    return run_with


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: run by `make test-extra`, not by `make test`")


def pytest_unconfigure(config):
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    if reporter and not hasattr(config, "workerinput"):
        passed, failed, errors = (len(reporter.stats.get(key, [])) for key in ("passed", "failed", "error"))
        print(f"{passed} passed, {failed + errors} failed")
