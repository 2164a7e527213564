"""examples/rust, with Debian's Rust whatever else the machine has."""
import os
import re
import shutil
import subprocess

import pytest

from conftest import BACKENDS, BUILD, ROOT, environment, run

CRATE = ROOT / "examples/rust"
STRESS = CRATE / "stress"
TARGET = "riscv64gc-unknown-none-elf"
COMPILER = "CC_" + TARGET.replace("-", "_")
LIBGIT2_MISMATCH = "invalid version 0 on git_proxy_options"

# One folder for every test, so that `core` is built once.
OUTPUT = BUILD / "rust/target"
SETTINGS = {"CARGO_TARGET_DIR": str(OUTPUT), "CARGO_HOME": str(BUILD / "rust/home"),
            "PATH": f"/usr/bin:{os.environ['PATH']}"}


def on_host(*arguments, **more):
    return run("cargo", *arguments, cwd=CRATE, env=SETTINGS, **more)


def on_metal(*arguments, cwd=STRESS, env=None, **more):
    return run(CRATE / "debian-cargo.sh", *arguments, cwd=cwd, env=SETTINGS | (env or {}), **more)


def score(output):
    """The rounds and the limit, once the lines before them agree."""
    ending = r"Bumb: NoMemory\.\nVerified: (\d+) items, (\d+) bytes\nRounds: (\d+) \(limit (\d+)\)\n$"
    items, size, rounds, limit = map(int, re.search(ending, output).groups())
    kept = [(32 << item) + turn for turn in range(rounds) for item in range(1, 15, 2)]
    assert (items, size) == (len(kept), sum(kept))
    assert re.findall(r"Indicator: (\d+)", output) == [str(turn) for turn in range(rounds + 1)]
    return rounds, limit


@pytest.mark.parametrize("memory", ["32M", "128M", "256M"])
def test_chaos_ends_within_a_round_of_the_limit(make, memory):
    rounds, limit = score(on_metal("run", "--locked", env={"MEM": memory}))
    assert limit - 1 <= rounds <= limit
    # The kernel is the smaller program, by less than a round's memory.
    kernels_limit = re.search(r"\nRounds: \d+ \(limit (\d+)\)\n", make("run", f"MEM={memory}"))[1]
    assert int(kernels_limit) - limit in (0, 1)


def test_the_supervisor_port_runs_the_default_back_end():
    rounds, limit = score(on_metal("run", "--no-default-features", "--features=smp", env={"MEM": "32M", "SMP": "2"}))
    assert 0.9 * limit <= rounds <= limit


def test_clang_builds_the_library():
    rounds, limit = score(on_metal("run", env={"MEM": "16M", COMPILER: "clang"}))
    assert limit - 1 <= rounds <= limit


def broken(defect):
    return f'#define DEFECT {defect}\n#include "{ROOT}/tests/backends/broken.c"\n'


# The first item of round 1 lands on one that round 0 kept. No tag is harmed, so only the bytes tell.
REUSES_A_KEPT_ITEM = """
#define backend_alloc sound_alloc
#include "tlsf.c"
#undef backend_alloc

static inline void *backend_alloc(struct backend *backend, size_t size, size_t align)
{
    static void *kept;
    void *block = size == 33 ? kept : sound_alloc(backend, size, align);
    return kept || size != 64 ? block : (kept = block);
}
"""


@pytest.mark.parametrize("source, message", [
    (broken("SCRIBBLES"), r"Violation in round 0: item 1 .* has been overwritten"),
    (REUSES_A_KEPT_ITEM, r"Violation in round 0: item 1 .* has been overwritten"),
    (broken("TRAPS"), r"trap: cause 0x5, pc 0x802"),
], ids=["scribbles", "overlaps", "traps"])
def test_a_broken_back_end_gets_no_score(tmp_path, source, message):
    backend = tmp_path / "my own back end.c"
    backend.write_text(source)
    output = on_metal("run", env={"MEM": "16M", "KHEAP_BACKEND": str(backend)}, ok=False)
    assert re.search(message, output) and "Rounds:" not in output


@pytest.fixture
def url(tmp_path):
    """A repository of the files as they are now, committed or not."""
    origin = tmp_path / "origin"
    for folder in ("alloc", "examples"):
        shutil.copytree(ROOT / folder, origin / folder, ignore=shutil.ignore_patterns("target"))
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
        run("git", "-c", "user.name=Test", "-c", "user.email=test@example.org", *step, cwd=origin)
    return origin.as_uri()


def new_project(folder, dependency):
    # The copies get new times, or cargo would reuse the path of link.ld from an earlier run.
    shutil.copytree(STRESS, folder, ignore=shutil.ignore_patterns(".cargo"), copy_function=shutil.copy)
    manifest = (STRESS / "Cargo.toml").read_text().replace('path = ".."', dependency)
    (folder / "Cargo.toml").write_text(manifest.replace('"stress"', '"mine"') + "[profile.dev]\nopt-level = 2\n")
    return folder


def check_project(project, origin, **settings):
    assert f"Compiling kheap v0.1.1 ({origin}" in on_metal("build", cwd=project, env=settings)
    rounds, limit = score(run(ROOT / "scripts/qemu.sh", OUTPUT / TARGET / "debug/mine", env={"MEM": "16M"}))
    assert limit - 1 <= rounds <= limit


def test_a_project_elsewhere_builds_from_a_clone(tmp_path, url):
    run("git", "clone", url, tmp_path / "clone")
    check_project(new_project(tmp_path / "project", 'path = "../clone/examples/rust"'), tmp_path / "clone")


def test_a_project_elsewhere_builds_from_a_git_url(tmp_path, url):
    project, home = new_project(tmp_path / "project", f'git = "{url}"'), str(tmp_path / "home")

    def fetch(cargo):
        return subprocess.run([cargo, "fetch"], cwd=project, env=environment(CARGO_HOME=home), text=True,
                              capture_output=True, timeout=100).stderr

    # Debian 12's cargo-web builds a git dependency, but cannot fetch one. Another cargo may do that step.
    if LIBGIT2_MISMATCH in fetch("/usr/bin/cargo"):
        fetch("cargo")
        if LIBGIT2_MISMATCH in fetch("/usr/bin/cargo"):
            pytest.skip(f"no cargo here can fetch from git: {LIBGIT2_MISMATCH}")
    check_project(project, url, CARGO_HOME=home)


@pytest.mark.parametrize("arguments, env, message", [
    ([], {COMPILER: "no-such-cc"}, f"no C compiler for {TARGET} (tried no-such-cc): install one, or name it in CC_"),
    ([], {"TARGET_CFLAGS": "-fno-such-flag"}, "the C compiler failed"),
    ([], {"KHEAP_BACKEND": "mine.c"}, "KHEAP_BACKEND=mine.c is not the absolute path of a file"),
    (["--features=kheap/tlsf"], {}, "the features chaos and tlsf each choose a back end"),
])
def test_a_wrong_setting_is_named(arguments, env, message):
    assert message in on_metal("build", *arguments, env=env, ok=False)


@pytest.mark.parametrize("features", [*BACKENDS, "smp", "smp,guard", "harden,wipe"])
def test_the_crate_on_the_host(features):
    output = on_host("test", "--offline", "--test=*", f"--features={features}")
    assert len(re.findall(r"test result: ok\. [1-9]\d* passed", output)) == len(list(CRATE.glob("tests/*.rs")))


def test_plain_cargo_test_passes():
    output = on_host("test")
    assert "Running unittests src/lib.rs" in output and "Doc-tests kheap" in output and "warning" not in output


def test_gnu_ld_finds_the_library_through_its_index(tmp_path):
    messages = on_host("build", "--offline", "--message-format=json")
    folder = re.search(r'"linked_paths":\["native=(.*?)"', messages)[1]
    (tmp_path / "main.c").write_text("#include <kheap.h>\nint main(void) { return !!kheap_create(0, 0, 0); }\n")
    run("cc", "-fuse-ld=bfd", "-Ialloc/include", tmp_path / "main.c", "-L", folder, "-lkheap", "-o", tmp_path / "main")


def test_the_examples_in_the_readme_compile():
    assert "test result: ok. 2 passed" in on_host("test", "--offline", "--doc")


def write_library(folder, source, *dependencies):
    (folder / "src").mkdir(parents=True)
    (folder / "src/lib.rs").write_text(source)
    (folder / "Cargo.toml").write_text("\n".join([
        f'[package]\nname = "{folder.name}"\nversion = "0.1.0"\nedition = "2021"',
        "[workspace]\n[profile.dev]\nopt-level = 2\n[dependencies]", *dependencies]))
    return folder


# What the README's lines need of ArceOS's crate `allocator`, v0.1.0.
EXERCISE_TRAITS = """#![no_std]
use core::{alloc::Layout, ptr::NonNull};
pub enum AllocError { InvalidParam, MemoryOverlap, NoMemory }
pub type AllocResult<T = ()> = Result<T, AllocError>;
pub trait BaseAllocator {
    fn init(&mut self, _: usize, _: usize);
    fn add_memory(&mut self, _: usize, _: usize) -> AllocResult;
}
pub trait ByteAllocator: BaseAllocator {
    fn alloc(&mut self, _: Layout) -> AllocResult<NonNull<u8>>;
    fn dealloc(&mut self, _: NonNull<u8>, _: Layout);
    fn total_bytes(&self) -> usize;
    fn used_bytes(&self) -> usize;
    fn available_bytes(&self) -> usize;
}
"""


def test_the_readme_implements_the_exercises_traits(tmp_path):
    lines = re.search(r"```rust,ignore\n(.*?)```", (CRATE / "README.md").read_text(), re.S)[1]
    write_library(tmp_path / "allocator", EXERCISE_TRAITS)
    lab = write_library(tmp_path / "lab", lines + "pub const SENT: &dyn Send = &LabByteAllocator::new();\n",
                        'allocator.path = "../allocator"', f'kheap = {{ path = "{CRATE}", features = ["chaos"] }}')
    output = on_metal("build", cwd=lab)
    assert "Compiling lab" in output and "warning" not in output


@pytest.mark.parametrize("version, has_trait", [("1.78.0", False), ("1.80.0-nightly", False), ("1.81.0", True)])
def test_the_error_trait_is_left_out_where_core_lacks_it(tmp_path, version, has_trait):
    rustc = tmp_path / "rustc"
    rustc.write_text(f'#!/bin/sh\n[ "$*" = --version ] && echo "rustc {version}" || exec /usr/bin/rustc "$@"\n')
    rustc.chmod(0o755)
    user = write_library(tmp_path / "user", "pub const ERROR: &dyn std::error::Error = &kheap::Error::Overlap;\n",
                         f'kheap = {{ path = "{CRATE}", features = ["tlsf"] }}')
    settings = SETTINGS | {"RUSTC": str(rustc), "CARGO_TARGET_DIR": str(tmp_path / "target")}
    output = run("cargo", "check", "--offline", cwd=user, env=settings, ok=has_trait)
    assert ("Finished" if has_trait else "is not implemented for `kheap::Error`") in output
    assert "warning" not in output


def mirrored_facts():
    """Pairs of a C and a Rust expression that must be equal."""
    source = (CRATE / "src/ffi.rs").read_text()
    for name in re.findall(r"pub const (\w+):", source):
        yield f"KHEAP_{name}", f"{name} as usize"
    yield "KHEAP_PAGE_SIZE", re.search(r"PAGE_SIZE: usize = (\d+)", (CRATE / "src/growth.rs").read_text())[1]
    for name, body in re.findall(r"pub struct (\w+) {(.*?)\n}", source, re.S):
        c_type, fields = f"kheap_{name.lower()}_t", re.findall(r"pub (\w+):", body)
        # The compiler objects to a short initialiser, so a C field cannot hide in Rust's padding.
        yield f"sizeof(({c_type}){{{'0, ' * len(fields)}}})", f"size_of::<{name}>()"
        yield f"_Alignof({c_type})", f"align_of::<{name}>()"
        for field in fields:
            yield f"offsetof({c_type}, {field})", f"core::mem::offset_of!({name}, {field})"
            yield f"sizeof((({c_type} *)0)->{field})", f"size_of_field(|all: &{name}| &all.{field})"


@pytest.mark.parametrize("target", ["riscv32imac-unknown-none-elf", TARGET])
def test_the_mirrored_structures_match_the_header(tmp_path, target):
    in_c, in_rust = zip(*mirrored_facts())
    assert "core::mem::offset_of!(Config, secret)" in in_rust
    (tmp_path / "facts.c").write_text(f"#include <kheap.h>\nconst unsigned facts[] = {{{', '.join(in_c)}}};\n")
    assembly = run("clang", f"--target={target[:len('riscv32')]}", "-ffreestanding", "-Wextra", "-Werror",
                   "-Ialloc/include", "-S", "-o-", tmp_path / "facts.c")
    values = re.findall(r"\.word\s+(\d+)", assembly)

    mirror = write_library(tmp_path / "mirror", "\n".join([
        f'#![no_std]\n#[path = "{CRATE}/src/ffi.rs"]\npub mod ffi;\nuse ffi::*;',
        "const fn size_of_field<S, F>(_: fn(&S) -> &F) -> usize { size_of::<F>() }",
        *(f"const _: [(); {value}] = [(); {fact}];" for value, fact in zip(values, in_rust, strict=True))]))
    on_metal("check", cwd=mirror, env={"CARGO_BUILD_TARGET": target})


def test_rustfmt_changes_nothing():
    assert on_host("fmt", "--all", "--check") == ""


def test_clippy_finds_nothing():
    assert "warning" not in on_host("clippy", "--offline", "--all-targets", "--features=guard", "--", "-Dwarnings")
    assert "warning" not in on_metal("clippy", "--features=smp", "--", "-Dwarnings")
