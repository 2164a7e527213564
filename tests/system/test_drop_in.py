"""The ways in, each from a folder outside the checkout, and the library's portability."""
import os
import re
import shutil

import pytest
from conftest import BACKENDS, ROOT, run, slow
from toolchain import CLIENTS, RISCV, RV64, STRICT, VERSION, features, symbols

MEMORY_FUNCTIONS = {"memcpy", "memmove", "memset", "memcmp"}
PORT = {"kheap_port_cpu", "kheap_port_irq_save", "kheap_port_irq_restore"}


@pytest.mark.parametrize("alloc, only", [
    ("tlsf", "none"), ("hybrid", "SMP HARDEN"),
    *(slow("hybrid", only) for only in ("none", "POISON", "SCAN WIPE", "SMP SCOPES EVENTS GC PAGES MALLOC"))])
def test_dist_leaves_out_the_features_that_were_not_chosen(dist, alloc, only):
    folder = dist(alloc)
    whole = len((folder / "kheap.c").read_text().splitlines())
    run("cc", *STRICT, *features(only.replace("none", "")), "-S", "kheap.c", "-o", "whole.s", cwd=folder)
    for file in folder.glob("*.[ch]"):
        file.unlink()

    dist(alloc, f"ONLY={only}")
    run("cc", *STRICT, "-S", "kheap.c", "-o", "pruned.s", cwd=folder)
    numbers = re.compile(r"(\.L[A-Z]*|\w\.|# )\d+")  # of labels, of local statics, and of lines
    expected, pruned = (numbers.sub(r"\1", (folder / name).read_text()) for name in ("whole.s", "pruned.s"))
    assert pruned == expected
    assert len((folder / "kheap.c").read_text().splitlines()) < (0.95 if "GC" in only else 0.85) * whole
    assert (folder / "kheap_gc.h").exists() == ("GC" in only)


def test_a_feature_that_was_left_out_cannot_be_turned_on(dist):
    folder = dist("tlsf", "ONLY=HARDEN")
    assert "add GC to ONLY" in run("cc", "-DKHEAP_GC=1", "-c", "kheap.c", cwd=folder, ok=False)


def test_a_back_end_may_use_everyday_names(tmp_path):
    """It shares its names with the library, so one that the library takes later would break it."""
    source = (ROOT / "examples/bump.c").read_text()
    source += "".join(f"struct {name} {{ int own; }};\n"
                      for name in "metadata search cut look stretch surplus step".split())
    source += "".join(f"int {name}(void);\n" for name in (
        "free_locked supply take_back trim_heap take_from_cache count_leading_zeros count_trailing_zeros").split())
    source += "#define LARGE_BLOCK 1\n#define BUFFER_SIZE_MAX 1\n"
    (tmp_path / "mine.c").write_text(source)
    run("cc", *STRICT, "-fsyntax-only", "-Ialloc/backends", f'-DKHEAP_BACKEND="{tmp_path}/mine.c"',
        *features("SMP SCOPES SCAN"), "alloc/kheap.c")


RELEASED = [str(path.relative_to(ROOT)) for path in sorted(ROOT.glob("tests/backends/released/*.c"))]


@pytest.mark.slow
@pytest.mark.parametrize("alloc", RELEASED)
def test_a_back_end_of_the_last_release_builds_with_every_feature(dist, alloc):
    folder = dist(alloc)
    for names in ("", "SMP GUARD SCOPES SCAN EVENTS GC PAGES"):
        run("cc", *STRICT, *features(names), "-c", "kheap.c", cwd=folder)
    run("cc", "-I.", CLIENTS / "small.c", "kheap.c", cwd=folder)
    run(folder / "a.out")


@pytest.mark.parametrize("alloc", ["tlsf", *map(slow, ["hybrid", "chaos", "slab", "buddy", "examples/bump.c"])])
def test_dist_needs_only_the_memory_functions(dist, alloc):
    folder = dist(alloc)
    for flags in (RV64 + ["-O0"], RV64 + ["-O2"], RV64 + ["-Os"],
                  RISCV + ["-march=rv32imac", "-mabi=ilp32", "-Os"],
                  RISCV + ["-march=rv64imac_zbb", "-mabi=lp64", "-O2"]):
        run(*flags, *STRICT, "-c", "kheap.c", cwd=folder)
        assert symbols(folder / "kheap.o", "-u") <= MEMORY_FUNCTIONS
    run("cc", "-I.", CLIENTS / "small.c", "kheap.c", cwd=folder)
    run(folder / "a.out")


@pytest.mark.parametrize("names", ["", "SMP GUARD SCOPES SCAN EVENTS GC PAGES", *map(slow, [
    "SMP", "GUARD", "SCOPES", "SITES", "SCAN", "EVENTS", "MALLOC", "HARDEN WIPE", "SMP HARDEN",
    "SMP SCOPES SITES EVENTS"])])
def test_each_feature_is_clean_with_gcc_and_clang(dist, names):
    for alloc in ("buddy", "hybrid"):
        folder = dist(alloc)
        run("clang", *STRICT, *features(names), "-fsyntax-only", "kheap.c", cwd=folder)
        run(*RISCV, "-march=rv32imac", "-mabi=ilp32", *STRICT, *features(names), "-c", "kheap.c", cwd=folder)
    run(*RV64, "-O2", *STRICT, *features(names), "-c", "kheap.c", cwd=folder)
    if names != "MALLOC":
        assert symbols(folder / "kheap.o", "-u") <= MEMORY_FUNCTIONS | PORT
        assert all(name.startswith("kheap_") for name in symbols(folder / "kheap.o", "-g", "--defined-only"))


@pytest.mark.parametrize("alloc, most", [("hybrid", 37.5), ("tlsf", 18.5)])
def test_the_code_stays_within_its_stated_size(dist, alloc, most):
    folder = dist(alloc)
    run(*RV64, "-O2", "-nostdlib", "-Wl,--unresolved-symbols=ignore-all,-e,kheap_create", "kheap.c", cwd=folder)
    assert int(run("riscv64-unknown-elf-size", folder / "a.out").splitlines()[1].split()[0]) <= most * 1024


@pytest.mark.parametrize("compiler", [
    RISCV + ["-march=rv32imc", "-mabi=ilp32"], RISCV + ["-march=rv32ec", "-mabi=ilp32e"],
    ["clang", "--target=thumbv6m-none-eabi", "-ffreestanding"]], ids=["rv32imc", "rv32ec", "cortex-m0"])
def test_one_hart_needs_no_atomics(dist, compiler):
    folder = dist()
    (folder / "mutex.h").write_text("""void take(void), give(void);
        static inline unsigned kheap_port_cpu(void) { return 0; }
        static inline uintptr_t kheap_port_irq_save(void) { take(); return 0; }
        static inline void kheap_port_irq_restore(uintptr_t state) { (void)state; give(); }\n""")
    run(*compiler, "-Os", *STRICT, *features("SMP SCOPES SITES EVENTS"), '-DKHEAP_PORT="mutex.h"',
        "-DKHEAP_MAX_CPUS=1", "-c", "kheap.c", cwd=folder)
    needed = symbols(folder / "kheap.o", "-u") - MEMORY_FUNCTIONS
    arithmetic = {name for name in needed if re.match(r"__(aeabi_|u?(mul|div|mod)|[al]sh[lr])", name)}
    assert needed - arithmetic == {"take", "give"}


@pytest.mark.parametrize("alloc", BACKENDS)
def test_memory_may_end_at_the_top_of_32_bits(dist, alloc):
    folder = dist(alloc)
    run(*RISCV, "-march=rv32imac", "-mabi=ilp32", "-O1", "-nostdlib", "-fno-tree-loop-distribute-patterns", "-I.",
        "-Wl,-Ttext=0x80000000,--no-relax", *features("PAGES"), CLIENTS / "top_of_memory.c", "kheap.c",
        ROOT / "kernel/string.c", cwd=folder)
    run("qemu-system-riscv32", "-M", "virt", "-m", "2G", "-bios", "none", "-nographic", "-nic", "none", "-kernel",
        folder / "a.out")


@pytest.mark.parametrize("compiler", [["cc"], ["g++", "-x", "c++"]])
def test_install_and_pkg_config(prefix, tmp_path, compiler):
    env = {"PKG_CONFIG_PATH": str(prefix / "lib/pkgconfig")}
    flags = run("pkg-config", "--cflags", "--libs", "kheap", env=env).split()
    run(*compiler, *STRICT[1:], CLIENTS / "small.c", *flags, cwd=tmp_path)
    run(tmp_path / "a.out")
    version = run("pkg-config", "--modversion", "kheap", env=env).strip()
    assert f'KHEAP_VERSION "{version}"' in (prefix / "include/kheap.h").read_text()


def test_install_for_a_cross_compiler(make, tmp_path):
    make("install", f"DESTDIR={tmp_path}/a stage", "PREFIX=/opt/k", "CROSS=riscv64-unknown-elf-")
    root = tmp_path / "a stage/opt/k"
    assert "prefix=/opt/k\n" in (root / "lib/pkgconfig/kheap.pc").read_text()
    assert not list(root.glob("lib/*.so"))
    run(*RV64, "-nostdlib", "-e", "main", "-I", root / "include", CLIENTS / "small.c",
        "-fno-tree-loop-distribute-patterns", ROOT / "kernel/string.c", root / "lib/libkheap.a", cwd=tmp_path)


@pytest.mark.parametrize("way", ["add_subdirectory", slow("FetchContent")])
def test_cmake(tmp_path, way):
    source = tmp_path / "kheap"
    shutil.copytree(ROOT / "alloc", source / "alloc")
    shutil.copy(ROOT / "CMakeLists.txt", source)
    run("sh", "-c", "git init -qb main && git add . && git -c user.name=t -c user.email=t@t commit -qm t", cwd=source)
    fetch = (f"include(FetchContent)\nFetchContent_Declare(kheap GIT_REPOSITORY file://{source} GIT_TAG main)\n"
             "FetchContent_MakeAvailable(kheap)")
    (tmp_path / "CMakeLists.txt").write_text(f"""cmake_minimum_required(VERSION 3.14)
        project(client C)
        set(KHEAP_GC ON)
        {fetch if way == "FetchContent" else "add_subdirectory(kheap)"}
        add_executable(client "{CLIENTS}/small.c")
        target_link_libraries(client kheap::kheap)""")
    assert "use hybrid, chaos" in run("cmake", "-Bbuild", "-DKHEAP_BACKEND=x", cwd=tmp_path, ok=False)
    run("cmake", "-Bbuild", "-DKHEAP_BACKEND=tlsf", cwd=tmp_path)
    run("cmake", "--build", "build", cwd=tmp_path)
    run(tmp_path / "build/client")
    assert "kheap_gc_create" in run("nm", tmp_path / "build/client")


def test_the_picolibc_example(dist):
    folder = dist()
    shutil.copytree(ROOT / "examples/picolibc", folder / "example")
    output = run("make", "run", "KHEAP=..", "PROGRAM=example.elf", cwd=folder / "example")
    assert "chaos hybrid slab: 4 blocks on kheap\n0 blocks left; a gigabyte: Not enough" in output


def test_the_standard_names_when_linked(dist):
    folder = dist()
    run("cc", "-O2", "-fno-builtin", *features("MALLOC"), "kheap.c", CLIENTS / "standard_names.c", cwd=folder)
    run(folder / "a.out")


def test_malloc_trim_brings_the_break_down(dist):
    folder = dist()
    run("cc", "-O2", "-fno-builtin", *features("MALLOC"), "kheap.c", CLIENTS / "lower_break.c", cwd=folder)
    run(folder / "a.out")


@pytest.mark.parametrize("names, flags", [
    ("SITES", "-O0"), slow("SITES", "-O2"), slow("GUARD", "-O0"), slow("GUARD", "-O2"),
    slow("SITES GUARD", "-O0 -DKHEAP_SITE_DEPTH=2"), ("SITES", "-O2 -DKHEAP_SITE_DEPTH=3")])
def test_a_block_is_put_down_to_the_caller_of_malloc(dist, names, flags):
    folder, flags = dist(), [*flags.split(), *features(f"MALLOC GC {names}")]
    run("cc", *flags, "-c", "kheap.c", cwd=folder)
    run("cc", *flags, "-fno-builtin", "-fno-omit-frame-pointer", "-I.", CLIENTS / "callers.c", "kheap.o", cwd=folder)
    run(folder / "a.out")


def test_picolibc_keeps_no_allocator_of_its_own(dist):
    folder = dist()
    shutil.copy(ROOT / "examples/picolibc/Makefile", folder)
    shutil.copy(CLIENTS / "libc_names.c", folder / "main.c")
    output = run("make", "run", "KHEAP=.", "PROGRAM=names.elf", cwd=folder)
    assert "kheap: " in output and "failure 0" in output
    assert "__malloc_free_list" not in symbols(folder / "names.elf")


@pytest.mark.parametrize("mode", "sm")
@pytest.mark.parametrize("target", ["rv64imac_zicsr lp64", "rv32imac ilp32"])
def test_the_ready_ports_build_as_copied(dist, mode, target):
    folder, (march, abi) = dist(), target.split()
    run(*RISCV, f"-march={march}", f"-mabi={abi}", "-O1", *STRICT, *features("SMP"),
        f'-DKHEAP_PORT="kheap_port_riscv_{mode}.h"', "-c", "kheap.c", cwd=folder)
    assert symbols(folder / "kheap.o", "-u") <= MEMORY_FUNCTIONS
    assert f"{mode}status" in run("riscv64-unknown-elf-objdump", "-d", folder / "kheap.o")


LOCKING_PORT = """void take(void), give(void);
    unsigned core(void);
    static inline unsigned kheap_port_cpu(void) { return core(); }
    static inline uintptr_t kheap_port_irq_save(void) { return 0; }
    static inline void kheap_port_irq_restore(uintptr_t state) { (void)state; }
    #ifndef NO_LOCK
    #define KHEAP_PORT_LOCK() take()
    #define KHEAP_PORT_UNLOCK() give()
    #endif\n"""


@pytest.mark.parametrize("compiler", [
    RISCV + ["-march=rv32imc", "-mabi=ilp32"], ["clang", "--target=riscv32", "-march=rv32imc", "-ffreestanding"],
    ["clang", "--target=thumbv6m-none-eabi", "-ffreestanding"]], ids=["rv32imc", "clang", "cortex-m0"])
def test_two_cores_need_only_the_ports_lock(dist, compiler):
    folder = dist()
    (folder / "locking.h").write_text(LOCKING_PORT)
    command = [*compiler, *features("SMP HARDEN PAGES"), '-DKHEAP_PORT="locking.h"', "-DKHEAP_MAX_CPUS=2", "kheap.c"]
    for level in ("-O0", "-Os"):
        assert run(*command, *STRICT, level, "-c", cwd=folder) == ""
        needed = symbols(folder / "kheap.o", "-u") - MEMORY_FUNCTIONS
        assert {name for name in needed if not name.startswith("__aeabi_")} == {"take", "give", "core"}
    assert "Define KHEAP_PORT_LOCK" in run(*command, "-DNO_LOCK", "-fsyntax-only", cwd=folder)
    assert "need you to supply __atomic" in run(*command, "-DKHEAP_SCOPES=1", "-fsyntax-only", cwd=folder)


@pytest.mark.parametrize("target", ["x86_64-unknown-windows", slow("aarch64-unknown-windows")])
def test_it_builds_where_a_long_is_short(dist, target):
    folder = dist()
    for names in ("", "SMP GUARD HARDEN SCOPES SITES EVENTS GC PAGES"):
        run("clang", f"--target={target}", "-ffreestanding", "-O1", *STRICT, *features(names), "-c", "kheap.c",
            "-o", "kheap.o", cwd=folder)
        assert set(re.findall(r" U (\w+)", run("llvm-nm", folder / "kheap.o"))) <= MEMORY_FUNCTIONS | PORT


def freertos(folder, *flags, **more):
    return run("cc", *STRICT, "-DTRACED", "-I.", "-I", CLIENTS / "freertos", CLIENTS / "freertos/main.c",
               "ports/heap_kheap.c", "kheap.c", *flags, cwd=folder, **more)


@pytest.mark.parametrize("alloc", ["hybrid", "tlsf"])
def test_the_freertos_heap(dist, prefix, alloc):
    folder = dist(alloc)
    freertos(folder)
    run(folder / "a.out")
    assert (prefix / "share/kheap/heap_kheap.c").exists() and (prefix / "include/kheap_port_riscv_m.h").exists()


@pytest.mark.parametrize("flag", ["-DNO_TOTAL", "-DKHEAP_FREERTOS_REGIONS=1"])
def test_with_freertos_regions_alone_there_is_no_array(dist, flag):
    folder = dist("tlsf")
    freertos(folder, flag)
    run(folder / "a.out", "regions")
    assert "ucHeap" not in run("nm", folder / "a.out")


def test_the_freertos_protector_needs_and_seeds_the_seals(dist):
    folder = dist("tlsf")
    assert "built_with_KHEAP_HARDEN" in freertos(folder, "-O2", "-DconfigENABLE_HEAP_PROTECTOR=1", ok=False)
    freertos(folder, "-DconfigENABLE_HEAP_PROTECTOR=1", "-DKHEAP_HARDEN=1")
    run(folder / "a.out")


@pytest.mark.parametrize("alloc, port", [("hybrid", ""), ("hybrid", "-DKHEAP_MAX_CPUS=1"), slow("tlsf", ""),
                                         ("tlsf", "-DKHEAP_MAX_CPUS=8")], ids=["spin", "one", "tlsf", "mutex"])
def test_after_kheap_panic_a_crash_handler_gets_its_answers(dist, alloc, port):
    folder = dist(alloc)
    run("cc", *features("SMP SCOPES SITES EVENTS"), *([port, '-DKHEAP_PORT="mutex_port.h"'] if port else []), "-I.",
        "-I", CLIENTS, "kheap.c", CLIENTS / "crash_handler.c", cwd=folder)
    run(folder / "a.out")


def test_more_threads_than_cores_finish_without_yielding(dist):
    """A fair lock does not, as each turn waits for a thread that is asleep."""
    folder = dist()
    run("cc", "-O2", "-ffreestanding", *features("SMP"), "-c", "kheap.c", cwd=folder)
    assert "sched_yield" not in run("nm", folder / "kheap.o")
    run("cc", "-O2", "-pthread", "-I.", CLIENTS / "crowd.c", "kheap.o", cwd=folder)
    run("taskset", "-c", ",".join(map(str, sorted(os.sched_getaffinity(0))[:2])), folder / "a.out")


def test_one_version_serves_every_way_in(tmp_path):
    """pkg-config has a test of its own."""
    run("cmake", "-S", ROOT, "-B", tmp_path)
    assert f"CMAKE_PROJECT_VERSION:STATIC={VERSION}\n" in (tmp_path / "CMakeCache.txt").read_text()
    assert f'name = "kheap"\nversion = "{VERSION}"' in (ROOT / "examples/rust/Cargo.toml").read_text()
