"""The longest path through a RISC-V function and its callees, in instructions, from the disassembly.

Any branch may go either way, so no run is longer. A loop costs its longest turn times its limit.
"""
import re
from os.path import commonprefix

import networkx
from conftest import require, run

TOOLS = "riscv64-unknown-elf-"
NEVER = float("-inf")


class Program:
    def __init__(self, elf):
        self.functions = {}
        for line in run(TOOLS + "objdump", "-d", "--no-show-raw-insn", elf).splitlines():
            if start := re.match(r"\w+ <(.*)>:", line):
                code = self.functions[start[1]] = {}
            elif instruction := re.match(r" +(\w+):\t(\S+)\s*(?:\S*?(\w+) <([^+>]+))?", line):
                address, operation, target, symbol = instruction.groups()
                code[int(address, 16)] = operation, target and int(target, 16), symbol

        self.sources = {}  # the functions that an instruction was inlined through, the outermost first
        addresses = "\n".join(hex(address) for code in self.functions.values() for address in code)
        for entry in re.split(r"(?m)^0x", run(TOOLS + "addr2line", "-afie", elf, input=addresses.encode()))[1:]:
            address, *lines = entry.splitlines()
            self.sources[int(address, 16)] = [stem(name) for name in reversed(lines[::2])]


def stem(symbol):
    return symbol.split(".")[0]


class Paths:
    """`limits` has the most turns of each function's loops, `pointers` what a function may call through one, and
    `costs` the functions that are not followed: NEVER for those that the path must not reach. `extras` are added to
    a function's calls through a pointer, and may be negative."""

    def __init__(self, program, limits, pointers, costs, extras=None):
        self.program, self.limits, self.pointers, self.costs = program, limits, pointers, costs
        self.extras, self.found = extras or {}, {}

    def longest(self, name):
        """Of the function and the compiler's copies of it."""
        copies = [symbol for symbol in self.program.functions if stem(symbol) == name]
        assert copies or name in self.costs, f"there is no {name}"
        return max(map(self.cost_of, copies or [name]))

    def cost_of(self, symbol):
        if stem(symbol) in self.costs:
            return self.costs[stem(symbol)]
        if symbol not in self.found:
            self.found[symbol] = self.longest_in(self.graph_of(symbol), {min(self.program.functions[symbol])}, {"end"})
        return self.found[symbol]

    def graph_of(self, symbol):
        code, graph = self.program.functions[symbol], networkx.DiGraph()
        graph.add_node("end", cost=0)
        for address, following in zip(code, [*list(code)[1:], "end"]):
            operation, target, callee = code[address]
            cost, after = 1, [following]
            if operation in ("jalr", "jr"):
                caller = next(name for name in reversed(self.program.sources[address]) if name in self.pointers)
                cost += max(map(self.longest, self.pointers[caller]), default=0) + self.extras.get(caller, 0)
            elif operation == "jal" or (operation == "j" and callee != symbol):
                cost += self.cost_of(callee)
            if operation in ("ret", "jr", "ebreak") or operation == "j" and callee != symbol:
                after = ["end"]
            elif operation == "j" or operation.startswith("b"):
                assert callee == symbol, f"{symbol} branches into {callee}"
                after = [target] + after * (operation != "j")
            graph.add_node(address, cost=cost, branches=len(after) > 1)
            graph.add_edges_from((address, place) for place in after)
        graph.remove_nodes_from([node for node, cost in graph.nodes(data="cost") if cost == NEVER])
        return graph

    def longest_in(self, graph, starts, ends, inside=None):
        """`inside` is the function whose loop this is a turn of."""
        parts = networkx.condensation(graph)
        reached = {}
        for part in networkx.topological_sort(parts):
            members = parts.nodes[part]["members"]
            before = max([0 if members & starts else NEVER, *map(reached.get, parts.predecessors(part))])
            reached[part] = before if before == NEVER else before + self.cost_of_part(graph, members, starts, inside)
        return max((reached[parts.graph["mapping"][end]] for end in ends), default=NEVER)

    def cost_of_part(self, graph, members, starts, inside):
        """One instruction, or a loop. Cutting the ways back to its head leaves one turn, with the inner loops."""
        if len(members) == 1:
            return graph.nodes[min(members)]["cost"]
        entries = {node for node in members if node in starts or set(graph.predecessors(node)) - members}
        turn = graph.subgraph(members).copy()
        turn.remove_edges_from(list(turn.in_edges(min(entries))))
        sources = commonprefix([self.program.sources[node] for node in members if graph.nodes[node]["branches"]])
        owner = sources[-1]
        require(owner in self.limits, f"the loop at {min(entries):#x}, in {' > '.join(sources)}, has no limit")
        # No function with a limit has one loop inside another, but the compiler may make two of one.
        turns = (1 if owner == inside else self.limits[owner]) + (len(entries) > 1)
        return turns * max(self.longest_in(turn, entries, members, owner), 0)
