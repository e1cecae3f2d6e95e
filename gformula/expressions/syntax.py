"""The syntax tree."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

PLAIN_NAME = re.compile(r"[^\W\d][\w.]*")
INFIX = frozenset(
    ["or", "and", "<", "<=", ">", ">=", "==", "!=", "in", "+", "-", "*", "/", "%", ":", "^"]
)


@dataclass(frozen=True, eq=False)
class Node:
    """A part of an expression: a leaf (`number`, `text`, `name`), list, operator or call."""

    op: str
    args: tuple["Node", ...] = ()
    value: float | str | None = None
    options: dict[str, "Node"] = field(default_factory=dict)
    span: tuple[int, int] = (0, 0)
    label: str = ""

    @cached_property
    def key(self) -> str:
        """Its canonical text. Nodes with equal keys have equal values, and are computed once."""
        if self.label:
            return self.label
        if self.op == "number":
            return repr(self.value).removesuffix(".0")
        if self.op == "text":
            return repr(self.value)
        if self.op == "name":
            return name_key(str(self.value))
        if self.op in INFIX:
            return f" {self.op} ".join(arg.operand for arg in self.args)
        if self.op in ("negative", "not"):
            return ("-" if self.op == "negative" else "not ") + self.args[0].operand
        parts = [arg.key for arg in self.args]
        parts += [f"{option}={node.key}" for option, node in self.options.items()]
        return f"[{', '.join(parts)}]" if self.op == "list" else f"{self.op}({', '.join(parts)})"

    @property
    def operand(self) -> str:
        """Its key, in brackets where it would need them beside an operator."""
        compound = self.op in INFIX or self.op == "not" or self.key.startswith("-")
        return f"({self.key})" if compound else self.key

    @cached_property
    def names(self) -> frozenset[str]:
        """Every column read, at any time."""
        if self.op == "name":
            return frozenset([str(self.value)])
        return frozenset().union(*(arg.names for arg in self.args))

    @cached_property
    def current(self) -> frozenset[str]:
        """The columns whose value at the current time is read."""
        if self.op == "name":
            return self.names
        if self.op in ("lag", "baseline"):
            return frozenset()
        return frozenset().union(*(arg.current for arg in self.args))

    @cached_property
    def depth(self) -> int:
        return 1 + max((arg.depth for arg in (*self.args, *self.options.values())), default=0)

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all below it, innermost first."""
        for arg in self.args:
            yield from arg.walk()
        yield self


@lru_cache(maxsize=4096)
def name_key(text: str) -> str:
    """Spell a column's name as an expression must, in backticks if it is not plain."""
    plain = PLAIN_NAME.fullmatch(text) and text not in ("inf", "nan")
    return text if plain else f"`{text}`"


def name(text: str) -> Node:
    return Node("name", value=text)


def number(value: float) -> Node:
    return Node("number", value=float(value))


def call(op: str, *args: Node) -> Node:
    return Node(op, args)


def substitute(node: Node, change: Callable[[Node], Node | None]) -> Node:
    """Return the tree with each outermost part for which `change` gives a node replaced by that."""
    if (changed := change(node)) is not None:
        return changed
    args = tuple(substitute(arg, change) for arg in node.args)
    same = all(new is old for new, old in zip(args, node.args, strict=True))
    return node if same else replace(node, args=args, label="")
