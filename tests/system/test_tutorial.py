"""docs/backends.md, followed step by step."""
import re
import shlex

from conftest import ROOT

TUTORIAL = (ROOT / "docs/backends.md").read_text()
# A struct or a function, with the comment above it.
DEFINITION = re.compile(r"(?m)^(?:/\*.*\n(?: \*.*\n)*)?(?:struct (\w+) \{|static .*?(\w+)\().*\n(?:[ {].*\n)+\};?\n")


def with_definitions(source, code):
    """Each definition in `code` replaces the one of the same name in `source`, or goes above backend_need."""
    for new in DEFINITION.finditer(code):
        known = {old[1] or old[2]: old[0] for old in DEFINITION.finditer(source)}
        old = known.get(new[1] or new[2])
        source = source.replace(old, new[0]) if old else source.replace(
            known["backend_need"], f"{new[0]}\n{known['backend_need']}")
    return source


def without_numbers(text):
    """Addresses and the limit depend on the firmware."""
    return re.sub(r"0x8\w{7}|limit \d+", "", text)


def test_each_step_scores_what_it_says_and_ends_in_the_example(make, tmp_path):
    mine, scores = tmp_path / "mine.c", []

    def follow(block, **more):
        command, *expected = block.splitlines()
        output = make(*shlex.split(command.replace("mine.c", str(mine)))[2:], **more)
        assert "missed it" not in output or "62" in expected[0]
        assert expected and without_numbers("\n".join(expected)) in without_numbers(output) and "warning" not in output
        return output

    steps, _, trouble = TUTORIAL.partition("## When it goes wrong")
    for language, block in re.findall(r"(?s)```(c|console)\n(.*?)```", steps):
        if copy := re.match(r"\$ cp (\S+) mine.c\n", block):
            mine.write_text((ROOT / copy[1]).read_text())
            block = block[copy.end():]
        if language == "c":
            mine.write_text(with_definitions(mine.read_text(), block))
        else:
            scores.append(int(re.search(r"Rounds: (\d+)", follow(block))[1]))
    assert len(scores) == 4 and scores == sorted(scores) and scores[-2] <= 170 < scores[-1]
    finished = (ROOT / "examples/two_ends.c").read_text()
    assert mine.read_text().partition("#include")[2] == finished.partition("#include")[2]

    mine.write_text(finished.replace("round_up", "round_down"))
    follow(re.search(r"(?s)```console\n(.*?)```", trouble)[1], ok=False)


def test_the_last_commands_work_too(make, tmp_path):
    commands = re.search(r"(?s)```sh\n(.*?)```", TUTORIAL)[1].replace("mine.c", "examples/two_ends.c").splitlines()
    outputs = [make(*shlex.split(command, comments=True)[1:], *["MEM=8M"] * ("rounds" in command), "BACKENDS=chaos")
               for command in commands]
    assert "| examples/two_ends.c |" in outputs[0] and "Replayed:" in outputs[1] and len(outputs) == 3
