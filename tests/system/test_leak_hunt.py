"""From a leak to its line, the way that docs/observing.md opens with, outside the checkout."""
import re
import shutil

import pytest
from conftest import ROOT, run

MANUAL = (ROOT / "docs/observing.md").read_text()
DECLARATIONS, STATEMENTS = re.search(r"```c\n(.*?)```", MANUAL, re.S)[1].split("\n\n")
ON_THE_HOST, ON_BARE_METAL = re.findall(r"```sh\n(.*?)```", MANUAL, re.S)[:2]
SCAN, DUMP = STATEMENTS.splitlines()
SERVER = (ROOT / "tests/clients/leaky_server.c").read_text()
LEAK_LINE = SERVER[:SERVER.index("get_buffer(72)")].count("\n") + len(DECLARATIONS.splitlines())

# What each way of looking runs at the end of each of the three phases, and what it should find.
WAYS = {"three dumps": (DUMP, "still growing: 21,600 bytes in 300 blocks"),
        "one scan": (f"static int phase; if (++phase == 3) {{ {SCAN} {DUMP} }}", r"unreachable: 21,\d+ bytes")}


def server(statements):
    return SERVER.replace("/* DECLARATIONS */", DECLARATIONS).replace("/* STATEMENTS */", statements)


def first_finding(output):
    return re.search(r"Likeliest leaks:\n1\. (.*)\n +(.*)", output).groups()


def test_the_way_is_five_lines_and_two_commands():
    assert len(DECLARATIONS.splitlines()) + len(STATEMENTS.splitlines()) <= 5
    assert len(ON_THE_HOST.splitlines()) == len(ON_BARE_METAL.splitlines()) == 2


@pytest.mark.parametrize("flags", ["", "-O2 -DPHASES -DSEED=2"])
@pytest.mark.parametrize("way", WAYS)
def test_on_the_host(shell, tmp_path, way, flags):
    statements, verdict = WAYS[way]
    output = shell(server(statements), ON_THE_HOST.replace("cc ", f"cc {flags} "))
    name, evidence = first_finding(output)
    assert name == f"answer_request (app.c:{LEAK_LINE})" and re.match(verdict, evidence)
    assert output.count("unreachable:") == (way == "one scan") and "malloc" not in output
    assert name in (tmp_path / "heap-report/report.html").read_text().partition("</summary>")[0]


def test_the_five_lines_are_cxx_too(shell):
    source = f"#include <stdio.h>\n{DECLARATIONS}\nint main() {{ for (int i = 0; i < 9; i++) new int; {STATEMENTS} }}"
    assert first_finding(shell(source, ON_THE_HOST.replace("cc ", "g++ -Wall -Werror ")))[0] == "main (app.c:5)"


@pytest.mark.parametrize("way", WAYS)
def test_on_picolibc(shell, dist, tmp_path, way):
    statements, verdict = WAYS[way]
    shutil.copy(ROOT / "examples/picolibc/Makefile", dist())
    (tmp_path / "main.c").write_text(server(statements))
    output = shell("", f"export KHEAP=.\n{ON_BARE_METAL}")
    name, evidence = first_finding(output)
    assert name == f"answer_request (main.c:{LEAK_LINE})" and re.match(verdict, evidence)
    assert "overflowed" not in output


KERNEL = """
#include <stdio.h>
extern char data_start[], end[];
#define bss_end end
#define console_write(text, length) fwrite(text, 1, length, stdout)
static char memory[1 << 20], *stack_top;
static void *volatile kept;
%s
static void lose(kheap_t *heap) { for (int i = 0; i < 50; i++) kheap_alloc(heap, 100); }
int main(void) { kheap_t *heap = kheap_create(memory, sizeof memory, NULL); stack_top = __builtin_frame_address(0);
                 kept = kheap_alloc(heap, 9000); lose(heap); report_leaks(heap); }
"""


def test_the_function_for_a_kernel_with_roots_of_its_own(shell, dist):
    dist()
    function = re.search(r"## In a kernel.*?```c\n(.*?)```", MANUAL, re.S)[1]
    output = shell(KERNEL % function, "cc -g -DKHEAP_SCAN=1 -DKHEAP_SITE_DEPTH=8 -I. app.c kheap.c -o app\n"
                                      "./app >serial.log && kheap-report serial.log --elf app")
    name, evidence = first_finding(output)
    assert name.startswith("lose (app.c:") and re.match(r"unreachable: [\d,]+ bytes in (49|50) blocks", evidence)
    assert output.count("unreachable:") == 1


LINKED = "cc -DKHEAP_MALLOC=1 -DKHEAP_SCAN=1 -I. app.c kheap.c -o app {} && ./app >log && kheap-report log --elf app"


def test_linked_into_a_position_independent_program(shell, dist):
    dist()
    output = shell(server(STATEMENTS), LINKED.format("-pie -fPIE -g -DKHEAP_SITE_DEPTH=8"))
    assert first_finding(output)[0].startswith("answer_request (app.c:") and "(outside app)" in output
    assert output.count("unreachable:") == 1 and "overflowed" not in output

    report = "kheap-report log --elf"
    assert "answer_request+0x" in (output := shell("", f"objcopy -g app bare && {report} bare"))
    assert "bare has no line numbers: compile it with -g" in output
    assert "bare has no symbols" in shell("", f"strip bare && {report} bare")
    assert "log is not an ELF file" in shell("", f"{report} log")
    assert "gone: No such file" in shell("", f"{report} gone")
    assert "is not the program that wrote this log" in shell("int main(void) {}", f"cc app.c && {report} a.out")
    assert "app is newer than the log" in shell("", f"touch -d yesterday log && {report} app")


def test_a_shallow_and_overflowing_table_says_what_to_raise(shell, dist):
    dist()
    assert "Each stack is one frame" in shell(server(DUMP), LINKED.format(""))
    output = shell(server(DUMP), LINKED.format("-DKHEAP_SITE_DEPTH=2 -DKHEAP_MALLOC_SITES=16"))
    assert re.search("sites of 16 entries overflowed.*KHEAP_MALLOC_SITES", output)


@pytest.mark.parametrize("period, is_estimate", [(1, False), (4, True)])
def test_streaming_is_one_more_call(shell, period, is_estimate):
    source = server("").replace("ALL(CALL)", "ALL(CALL) kheap_log_events(kheap_malloc_heap(), put, stdout);")
    source = source.replace("#ifdef PHASES", f"kheap_events_sample(kheap_malloc_heap(), {period});\n#ifdef PHASES")
    source = source.replace("return 0;", "kheap_log_end(kheap_malloc_heap(), put, stdout);")
    output = shell(source, ON_THE_HOST)
    name, evidence = first_finding(output)
    size = int(re.match(rf"still growing: {'~' * is_estimate}([\d,]+) bytes", evidence)[1].replace(",", ""))
    assert name.startswith("answer_request ") and abs(size - 21600) <= 4000 * is_estimate
    assert "~" not in re.search(r"(?s)Events: .*Suspicious", output)[0]


def test_a_stack_through_the_libc_is_named_and_doubted(shell):
    output = shell(f"""#define _GNU_SOURCE
        #include <stdio.h>
        {DECLARATIONS}
        int main(void) {{ for (int i = 0; i < 99; i++) asprintf(&(char *){{0}}, "%d", i);
        {STATEMENTS} }}""", ON_THE_HOST)
    assert re.search("unreachable: .* in 9. blocks", output) and "without frame pointers" in output


THREADS = """
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>
static _Thread_local void *own;
static pthread_barrier_t ready;
static void *keep(void *unused) { void *volatile local = malloc(10); own = malloc(10); pthread_barrier_wait(&ready);
                                  pause(); return local; }
static void lose(void) { for (int i = 0; i < 8; i++) *(volatile char *)malloc(1 << 20) = 0; }
int main(void) { pthread_t thread; pthread_barrier_init(&ready, NULL, 2); pthread_create(&thread, NULL, keep, NULL);
                 pthread_barrier_wait(&ready); lose(); }
"""


def test_a_program_that_was_not_changed(shell):
    output = shell(THREADS, "cc -g -pthread app.c -o app; $LEAKS ./app; kheap-report dump.*")
    name, evidence = first_finding(output)
    assert name == "lose (app.c:9)" and re.match(r"unreachable: [\d,]+ bytes in [78] blocks", evidence)
    assert output.count("unreachable:") == 1


def test_the_preload_library_has_the_features_asked_for(make, tmp_path):
    assert "always hybrid" in make("install", f"PREFIX={tmp_path}", "FEATURES=GUARD SITES", "ALLOC=tlsf", "CFLAGS=-O0")
    (tmp_path / "app.c").write_text("#include <stdlib.h>\nint main(int n, char **words) { "
                                    "char *p = malloc(1 << 20); p[(1 << 20) - 2 + n] = 0; free(p); }")
    run("cc", "app.c", cwd=tmp_path)
    env = {"LD_PRELOAD": f"{tmp_path}/lib/libkheap-preload.so", "KHEAP_DUMP": "dump"}
    run("./a.out", cwd=tmp_path, env=env)
    assert " peak=1048576 " in next(tmp_path.glob("dump.*")).read_text()
    assert re.search("overflow of .*\n.*allocated at", run("./a.out", "past", cwd=tmp_path, env=env, ok=False))
