//! Compiles alloc/kheap.c for Cargo's target. README.md lists the variables that steer it.
use std::path::{Path, PathBuf};
use std::process::{exit, Command};
use std::{env, fs};

const BACKENDS: [&str; 5] = ["hybrid", "chaos", "tlsf", "slab", "buddy"];
const FEATURES: [&str; 4] = ["SMP", "GUARD", "HARDEN", "WIPE"];

/// Any of these builds for both 32 and 64 bits.
const RISCV_COMPILERS: [&str; 5] = [
    "riscv64-unknown-elf-gcc",
    "riscv64-elf-gcc",
    "riscv64-none-elf-gcc",
    "riscv-none-elf-gcc",
    "riscv64-linux-gnu-gcc",
];

fn from_cargo(name: &str) -> String {
    env::var(name).unwrap_or_else(|error| panic!("{name}: {error}"))
}

fn setting(name: &str) -> Option<String> {
    println!("cargo:rerun-if-env-changed={name}");
    env::var(name).ok().filter(|value| !value.trim().is_empty())
}

/// `CC` and `CFLAGS` are the host's, so they do not reach a cross build.
fn tool_setting(name: &str, target: &str) -> Option<String> {
    let prefix = if target == from_cargo("HOST") { "" } else { "TARGET_" };
    setting(&for_target(name, target)).or_else(|| setting(&format!("{prefix}{name}")))
}

fn for_target(name: &str, target: &str) -> String {
    format!("{name}_{}", target.replace(['-', '.'], "_"))
}

fn has_feature(name: &str) -> bool {
    env::var_os(format!("CARGO_FEATURE_{}", name.to_uppercase())).is_some()
}

fn backend(library: &Path) -> Result<PathBuf, String> {
    if let Some(file) = setting("KHEAP_BACKEND").map(PathBuf::from) {
        if !file.is_absolute() || !file.is_file() {
            return Err(format!(
                "KHEAP_BACKEND={} is not the absolute path of a file",
                file.display()
            ));
        }
        return Ok(file);
    }
    let chosen: Vec<_> = BACKENDS.into_iter().filter(|name| has_feature(name)).collect();
    if chosen.len() > 1 {
        return Err(format!(
            "the features {} each choose a back end: keep one",
            chosen.join(" and ")
        ));
    }
    Ok(library.join(format!("backends/{}.c", chosen.first().unwrap_or(&BACKENDS[0]))))
}

fn command(line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap_or_default());
    command.args(words);
    command
}

/// The first compiler that runs, and whether it is Clang. One that the user named has no stand-in.
fn compiler(target: &str) -> Result<(Command, bool), String> {
    let named = tool_setting("CC", target);
    let candidates = match &named {
        Some(line) => vec![line.as_str()],
        None if target == from_cargo("HOST") => vec!["cc", "gcc", "clang"],
        None if target.starts_with("riscv") => [&RISCV_COMPILERS[..], &["clang"]].concat(),
        None => vec!["clang"],
    };
    let found = candidates.iter().find_map(|line| {
        let version = command(line).arg("--version").output().ok()?;
        let is_clang = String::from_utf8_lossy(&version.stdout).contains("clang");
        version.status.success().then(|| (command(line), is_clang))
    });
    found.ok_or_else(|| {
        let (tried, variable) = (candidates.join(", "), for_target("CC", target));
        format!("no C compiler for {target} (tried {tried}): install one, or name it in {variable}")
    })
}

/// A RISC-V target spells its extensions in its name, and the linker refuses to mix float ABIs.
fn target_flags(target: &str, is_clang: bool) -> Vec<String> {
    let (arch, system) = target.split_once('-').unwrap_or((target, ""));
    let mut flags = Vec::new();
    let mut triple = target.to_owned();
    if let Some(isa) = arch.strip_prefix("riscv") {
        let (bits, extensions) = isa.split_at(2);
        let integers = if bits == "64" { "lp64" } else { "ilp32" };
        let floats = match extensions {
            _ if extensions.contains(['g', 'd']) => "d",
            _ if extensions.contains('f') => "f",
            _ => "",
        };
        flags.extend([format!("-march=rv{isa}"), format!("-mabi={integers}{floats}")]);
        // LLD before 15 cannot relax.
        flags.extend(["-mcmodel=medany".into(), "-mno-relax".into()]);
        triple = format!("riscv{bits}-{system}");
    }
    if is_clang {
        flags.push(format!("--target={triple}"));
    }
    if from_cargo("CARGO_CFG_TARGET_OS") == "none" {
        flags.extend(["-ffreestanding", "-fno-pic", "-fno-stack-protector"].map(String::from));
    } else {
        flags.push("-fPIC".into());
    }
    flags
}

/// The functions that the crate calls.
fn imports() -> Vec<&'static str> {
    let declarations = include_str!("src/ffi.rs").split("pub fn ").skip(1);
    let names = declarations.filter_map(|rest| rest.split('(').next());
    names.filter(|name| name.starts_with("kheap_")).collect()
}

fn member(name: &str, bytes: &[u8]) -> Vec<u8> {
    let (mode, size) = (644, bytes.len());
    let header = format!("{name:<16}{0:<12}{0:<6}{0:<6}{mode:<8}{size:<10}`\n", 0);
    [header.as_bytes(), bytes, &b"\n"[..size % 2]].concat()
}

/// Written here, so that no `ar` for the target is needed. rustc indexes an rlib's copy itself, but
/// the crate's unit tests hand this file to the linker, and GNU ld refuses one with no index.
fn archive(object: &[u8], symbols: &[&str]) -> Vec<u8> {
    let magic = b"!<arch>\n".to_vec();
    let index = |object_at: usize| {
        let mut table = (symbols.len() as u32).to_be_bytes().to_vec();
        table.extend((object_at as u32).to_be_bytes().repeat(symbols.len()));
        table.extend(symbols.iter().flat_map(|name| name.bytes().chain([0])));
        member("/", &table)
    };
    let object_at = magic.len() + index(0).len();
    [magic, index(object_at), member("kheap.o/", object)].concat()
}

/// The 78 of "rustc 1.78.0".
fn rust_minor_version() -> Option<u32> {
    let version = Command::new(from_cargo("RUSTC")).arg("--version").output().ok()?;
    String::from_utf8_lossy(&version.stdout).split('.').nth(1)?.parse().ok()
}

fn build() -> Result<(), Box<dyn std::error::Error>> {
    let library = Path::new(&from_cargo("CARGO_MANIFEST_DIR")).join("../../alloc");
    let (target, out) = (from_cargo("TARGET"), PathBuf::from(from_cargo("OUT_DIR")));
    let (backend, object) = (backend(&library)?, out.join("kheap.o"));
    println!("cargo:rerun-if-changed={}", library.display());
    println!("cargo:rerun-if-changed={}", backend.display());

    let (mut cc, is_clang) = compiler(&target)?;
    let for_size = matches!(from_cargo("OPT_LEVEL").as_str(), "s" | "z");
    cc.args(["-std=c11", if for_size { "-Os" } else { "-O2" }]);
    // src/ffi.rs takes an enum for an int.
    cc.args(["-fno-short-enums", "-ffunction-sections", "-fdata-sections"]);
    cc.args(target_flags(&target, is_clang));
    for folder in ["include", "backends/compat", "backends"] {
        cc.arg("-I").arg(library.join(folder));
    }
    cc.arg(format!("-DKHEAP_BACKEND=\"{}\"", backend.display()));
    for feature in FEATURES.into_iter().filter(|name| has_feature(name)) {
        cc.arg(format!("-DKHEAP_{feature}=1"));
    }
    cc.args(tool_setting("CFLAGS", &target).unwrap_or_default().split_whitespace());
    cc.arg("-c").arg(library.join("kheap.c")).arg("-o").arg(&object);
    if !cc.status()?.success() {
        return Err(format!("the C compiler failed: {cc:?}").into());
    }

    fs::write(out.join("libkheap.a"), archive(&fs::read(object)?, &imports()))?;
    println!("cargo:rustc-link-search=native={}", out.display());
    println!("cargo:rustc-link-lib=static=kheap");
    if rust_minor_version().is_some_and(|minor| minor < 81) {
        println!("cargo:rustc-cfg=kheap_no_core_error");
    }
    Ok(())
}

fn main() {
    if let Err(error) = build() {
        eprintln!("kheap: {error}");
        exit(1);
    }
}
