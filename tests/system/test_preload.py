"""The shared libraries for Linux: programs that run on them, and what they export."""
import re
import sys

import pytest
from conftest import ROOT, run
from toolchain import CLIENTS, VERSION


def preloaded(prefix):
    return {"LD_PRELOAD": str(prefix / "lib/libkheap-preload.so")}


@pytest.mark.parametrize("client", ["standard_names.c", "forks.c", "fork_in_handler.c"])
def test_our_clients_under_preload(prefix, tmp_path, client):
    run("cc", "-fno-builtin", "-fPIC", "-pthread", CLIENTS / client, cwd=tmp_path)
    run(tmp_path / "a.out", env=preloaded(prefix))


def test_a_block_that_could_be_a_mapping_is_cached_all_the_same(prefix, tmp_path):
    run("cc", "-fno-builtin", f"-I{prefix}/include", CLIENTS / "page_start.c", f"-L{prefix}/lib", "-lkheap-preload",
        f"-Wl,-rpath,{prefix}/lib", cwd=tmp_path)
    run(tmp_path / "a.out")


@pytest.mark.parametrize("name", ["kheap-preload", "kheap-leaks"])
def test_a_program_of_the_last_release_has_no_new_field_read(prefix, tmp_path, name):
    """It was linked to a library without versions, and has other data where `keep_free` is now."""
    (tmp_path / "old.c").write_text("".join(f"void kheap_{call}(void) {{}}" for call in ("create", "alloc", "free")))
    run("cc", "-shared", "old.c", "-o", f"lib{name}.so", cwd=tmp_path)
    for folder, releases in ((tmp_path, 0), (prefix / "lib", 1)):
        run("cc", "-I", prefix / "include", CLIENTS / "short_config.c", "-L", folder, f"-l{name}", cwd=tmp_path)
        assert int(run(tmp_path / "a.out", env={"LD_LIBRARY_PATH": str(prefix / "lib")})) == releases


@pytest.mark.parametrize("name", ["kheap-preload", "kheap-leaks"])
def test_a_shared_library_has_a_soname_and_exports_only_public_names(prefix, name):
    library = prefix / f"lib/lib{name}.so"
    assert f"soname: [lib{name}.so.0]" in run("readelf", "-d", library, env={"LC_ALL": "C"})
    assert library.resolve() == (prefix / f"lib/lib{name}.so.0").resolve() == prefix / f"lib/lib{name}.so.{VERSION}"

    def exports(path):
        return {line.split()[-1].partition("@")[0] for line in run("nm", "-D", "--defined-only", path).splitlines()}

    public = set(re.findall(r"(kheap_\w+)\(", "".join(path.read_text() for path in ROOT.glob("alloc/include/*.h"))))
    replaced = [run("g++", f"-print-file-name={file}").strip() for file in ("libc.so.6", "libstdc++.so.6")]
    others = exports(library) - public - exports(replaced[0]) - exports(replaced[1])
    assert others == {"KHEAP_0.1.0", "KHEAP_0.1.1"}


def test_fork_beside_stdio_and_another_librarys_handler(prefix, tmp_path):
    run("cc", "-DLIBRARY", "-shared", "-fPIC", CLIENTS / "fork_locks.c", "-o", tmp_path / "libother.so")
    run("cc", "-pthread", CLIENTS / "fork_locks.c", tmp_path / "libother.so", cwd=tmp_path)
    run(tmp_path / "a.out", env=preloaded(prefix))


@pytest.mark.parametrize("job, most", [("calloc", 6), ("enlarge", 70), ("trim", 10), ("free", 24), ("threads", 20),
                                       ("long", 47), ("shuffled", 47), ("holes", 250)])
def test_the_preload_library_does_not_swell(prefix, tmp_path, job, most):
    run("cc", "-fno-builtin", "-pthread", CLIENTS / "resident.c", cwd=tmp_path)
    assert int(run(tmp_path / "a.out", job, env=preloaded(prefix))) <= most


@pytest.mark.parametrize("command", [
    """lua5.4 -e 't={} for i=1,2e5 do t[i%5000+1]=("x"):rep(i%300)..i end table.sort(t) print(t[1],t[5000])'""",
    """sqlite3 :memory: 'create table t as select value v, hex(zeroblob(value%99))||value s
       from generate_series(1,50000); create index i on t(s); select count(*), max(s) from t'""",
    f"""git init -q && cp -r "{ROOT}/alloc" . && git add . && git write-tree && git gc -q &&
        git grep --threads=4 -c INLINE && rm -rf .git alloc""",
    f"""PYTHONMALLOC=malloc {sys.executable} -c 'import json, concurrent.futures as f
print(sum(f.ThreadPoolExecutor(4).map(lambda n: len(json.dumps(list(range(n)))), range(900))))'""",
    "seq 600000 | xz -1 -T4 --block-size=200000 | tee packed | cksum && xz -dT4 <packed | cksum",
], ids=["lua", "sqlite", "git", "python", "xz"])
def test_real_programs_under_preload(prefix, tmp_path, command):
    env = {"GIT_CONFIG_GLOBAL": "/dev/null"}
    expected = run("sh", "-c", command, cwd=tmp_path, env=env)
    assert expected and run("sh", "-c", command, cwd=tmp_path, env=env | preloaded(prefix)) == expected
