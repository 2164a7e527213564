"""C++ names without their templates' arguments, parameters and return types."""
import re

QUALIFIER = r"( const| volatile| &&?| \[clone [^]]*\])"
SIGNATURE = re.compile(rf".*\){QUALIFIER}*|[\w:~]+ ?<.*>")
NOISE = re.compile(rf"\(anonymous namespace\)::|\[abi:\w+\]|{QUALIFIER}+$|(?<=\)) const(?=::)")
TOKEN = re.compile(r"\boperator(?:\(\)|\[\]|[-+*/%^&|~!=<>,]+| (?:new|delete)(?:\[\])?| )|->|.")


def short_name(name: str) -> str:
    if not SIGNATURE.fullmatch(name):
        return name
    kept, depth = "", 0
    for token in TOKEN.findall(NOISE.sub("", name)):
        if token in ("<", "(", ">", ")"):
            depth += 1 if token in "<(" else -1
        elif not depth:
            kept += "\0" if token == " " else token  # what comes before the last is a return type
    return kept.strip("\0").rpartition("\0")[2].lstrip("*&:") if kept.strip("\0") and not depth else name
