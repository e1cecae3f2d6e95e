"""Model formulas: the left side, and the algebra of terms on the right."""

from dataclasses import dataclass
from functools import lru_cache

from gformula.expressions.parser import SUM, Parser, fault
from gformula.expressions.syntax import Node

MAX_TERMS = 1000

WrittenTerm = tuple[Node, ...]


@dataclass(frozen=True)
class Formula:
    """A parsed formula: its left side, and its terms as tuples of factors."""

    text: str
    left: Node
    terms: tuple[WrittenTerm, ...]

    @property
    def response(self) -> str:
        """The column on the left side."""
        return min(self.left.names)

    @property
    def factors(self) -> list[Node]:
        """The distinct factors of all the terms."""
        return list({node.key: node for term in self.terms for node in term}.values())


def identity(term: WrittenTerm) -> frozenset[str]:
    """Return a key that is the same for a:b and b:a."""
    return frozenset(node.key for node in term)


@lru_cache(maxsize=256)  # a specification asks each formula for its column many times
def parse_formula(text: str) -> Formula:
    """Parse a formula, and expand its right side into distinct terms, main effects first."""
    parser = Parser(text)
    left = parser.expression()
    parser.expect("~", "'~', as in y ~ x + z,")
    if len(left.names) != 1:
        raise fault(text, left.span, "the left side must name one column, as y or log(y) does.")
    terms = _expand(parser.expression(SUM), text)
    while (sign := parser.next.kind) in ("+", "-"):
        parser.position += 1
        right = parser.expression(SUM)
        terms = terms + _expand(right, text) if sign == "+" else _remove(terms, right, text)
        _check_size(len(terms), right, text)
    parser.expect("end", "'+' or the end (put arithmetic and comparisons inside I())")
    distinct: dict[frozenset[str], WrittenTerm] = {}
    for term in sorted(terms, key=len):
        distinct.setdefault(identity(term), term)
    return Formula(text, left, tuple(term for term in distinct.values() if term))


def _expand(node: Node, text: str) -> list[WrittenTerm]:
    """Expand a part of the right side into terms, as R does with +, -, * and the colon."""
    if node.op == "+":
        return _expand(node.args[0], text) + _expand(node.args[1], text)
    if node.op == "-":
        return _remove(_expand(node.args[0], text), node.args[1], text)
    if node.op in ("*", ":"):
        left, right = (_expand(arg, text) for arg in node.args)
        if () in left or () in right:
            raise fault(text, node.span, "a number cannot be a term. Put arithmetic inside I().")
        _check_size(len(left) * len(right), node, text)
        products = [tuple({n.key: n for n in a + b}.values()) for a in left for b in right]
        return products if node.op == ":" else left + right + products
    if node.op == "number":
        if node.value == 1:
            return [()]
        message = "a number cannot be a term, and models always have an intercept. Remove it."
        raise fault(text, node.span, message)
    if node.op in ("/", "negative") or (node.op == "^" and node.args[0].op in ("+", "-", "*")):
        message = (
            "this could mean arithmetic or an interaction. Put arithmetic inside I(), and write "
            "interactions with * or :."
        )
        raise fault(text, node.span, message)
    return [(node,)]


def _remove(terms: list[WrittenTerm], node: Node, text: str) -> list[WrittenTerm]:
    """Take the terms after a minus sign out of these."""
    removed = {identity(term) for term in _expand(node, text)}
    if frozenset() in removed:
        raise fault(text, node.span, "models always have an intercept. Remove '- 1'.")
    if not removed <= {identity(term) for term in terms}:
        message = "'-' removes a term, and this one is not in the model. To subtract, use I(a - b)."
        raise fault(text, node.span, message)
    return [term for term in terms if identity(term) not in removed]


def _check_size(count: int, node: Node, text: str) -> None:
    if count > MAX_TERMS:
        raise fault(text, node.span, f"the formula has over {MAX_TERMS} terms. Simplify it.")
