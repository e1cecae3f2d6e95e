"""Text to a syntax tree, with the operator precedence of R."""

import math
import re
from typing import NamedTuple

from gformula.errors import InputError
from gformula.expressions.syntax import PLAIN_NAME, Node

MAX_LENGTH = 10_000
MAX_DEPTH = 60

TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|(?P<word>{PLAIN_NAME.pattern})"
    r"|`(?P<name>[^`]+)`"
    r"""|(?P<text>"[^"]*"|'[^']*')"""
    r"|(?P<symbol>%in%|%%|\*\*|&&|\|\||[<>=!]=|[-+*/%^:~<>=!&|()\[\],])"
    r"|\s+"
)
SPELLINGS = {
    **{"**": "^", "%%": "%", "%in%": "in", "!": "not"},
    **{"&": "and", "&&": "and", "|": "or", "||": "or"},
}
CONSTANTS = {
    **dict.fromkeys(["TRUE", "True", "true"], 1.0),
    **dict.fromkeys(["FALSE", "False", "false"], 0.0),
    "Inf": math.inf,
}
NOT, COMPARISON, SUM, SIGN = 3, 4, 5, 8
PRECEDENCE = {
    **{"or": 1, "and": 2, "+": SUM, "-": SUM, "*": 6, "/": 6, "%": 6, ":": 7, "^": 9},
    **dict.fromkeys(["<", "<=", ">", ">=", "==", "!=", "in"], COMPARISON),
}


class Token(NamedTuple):
    kind: str
    text: str
    span: tuple[int, int]


def fault(text: str, span: tuple[int, int], message: str) -> InputError:
    """Make an error that points at a span of the user's text."""
    first = max(0, span[0] - 50)
    shown = re.sub(r"\s", " ", text[first : first + 110])
    marks = "^" * max(1, min(span[1] - span[0], 60))
    return InputError(f"{message}\n    {shown}\n    {' ' * (span[0] - first)}{marks}")


def tokenise(text: str) -> list[Token]:
    """Split text into numbers, names, quoted text and symbols, ending with an "end" token."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"the expression has {len(text):,} characters and the limit is {MAX_LENGTH:,}. "
            "Move parts of it into derived variables."
        )
    tokens, position = [], 0
    while position < len(text):
        match = TOKEN.match(text, position)
        if not match:
            message = (
                f"{text[position]!r} is not expected here. Close any quote, and put a column "
                "name with unusual characters in `backticks`."
            )
            raise fault(text, (position, position + 1), message)
        if kind := match.lastgroup:
            word = match[kind]
            if kind == "symbol" or (kind == "word" and word in ("and", "or", "not", "in")):
                kind = SPELLINGS.get(word, word)
            tokens.append(Token(kind, word, match.span()))
        position = match.end()
    return [*tokens, Token("end", "", (len(text), len(text)))]


class Parser:
    """Reads the tokens of one text from left to right."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = tokenise(text)
        self.position = 0
        self.nesting = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def accept(self, kind: str) -> bool:
        """Move past the next token if it is of this kind, and return whether it was."""
        found = self.next.kind == kind
        self.position += found
        return found

    def expect(self, kind: str, wanted: str) -> None:
        """Move past the next token, or refuse it if it is not of this kind."""
        if not self.accept(kind):
            raise self.unexpected(wanted)

    def unexpected(self, wanted: str) -> InputError:
        found = f"'{self.next.text}'" if self.next.text else "the end"
        hint = " Write == to compare." if self.next.kind == "=" else ""
        return fault(self.text, self.next.span, f"expected {wanted} but found {found}.{hint}")

    def check_depth(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            message = f"this is nested more than {MAX_DEPTH} deep. Use derived variables."
            raise fault(self.text, self.next.span, message)

    def node(self, op: str, args: tuple[Node, ...], start: int) -> Node:
        """Make a node that spans the text from `start` to the last token read."""
        end = self.tokens[self.position - 1].span[1]
        built = Node(op, args, span=(start, end))
        self.check_depth(built.depth)
        return built

    def expression(self, above: int = 0) -> Node:
        """Parse an expression, as far as its operators bind more tightly than `above`."""
        self.nesting += 1
        self.check_depth(self.nesting)
        start = self.next.span[0]
        left = self.operand()
        compared: Node | None = None
        while (level := PRECEDENCE.get(self.next.kind, 0)) > above:
            op = self.next.kind
            self.position += 1
            right = self.expression(level - 1 if op == "^" else level)
            if level == COMPARISON and compared:  # a < x < b
                if any(PRECEDENCE.get(part.op) == COMPARISON for part in compared.walk()):
                    raise fault(self.text, compared.span, "join these comparisons with 'and'.")
                left = self.node("and", (left, self.node(op, (compared, right), start)), start)
            else:
                left = self.node(op, (left, right), start)
            compared = right if level == COMPARISON else None
        self.nesting -= 1
        return left

    def operand(self) -> Node:
        """Parse a value, a name, a call, a list, brackets, or a sign with what follows it."""
        token = self.next
        start = token.span[0]
        if self.accept("number"):
            return Node("number", value=float(token.text), span=token.span)
        if self.accept("text"):
            return Node("text", value=token.text[1:-1], span=token.span)
        if self.accept("name"):
            return Node("name", value=token.text, span=token.span)
        if self.accept("word"):
            if self.accept("("):
                return self.call(token)
            if token.text in CONSTANTS:
                return Node("number", value=CONSTANTS[token.text], span=token.span)
            return Node("name", value=token.text, span=token.span)
        if self.accept("not"):
            return self.node("not", (self.expression(NOT),), start)
        if self.accept("+"):
            return self.expression(SIGN)
        if self.accept("-"):
            inner = self.expression(SIGN)
            if isinstance(inner.value, float):
                return Node("number", value=-inner.value, span=(start, inner.span[1]))
            return self.node("negative", (inner,), start)
        if self.accept("["):
            return self.arguments("list", start, "]")
        self.expect("(", "a name, a number or '('")
        inner = self.expression()
        self.expect(")", "')'")
        return inner

    def call(self, function: Token) -> Node:
        if function.text in ("number", "text", "name", "negative"):
            raise fault(self.text, function.span, f"there is no function '{function.text}'.")
        op = "list" if function.text == "c" else function.text
        return self.arguments(op, function.span[0], ")")

    def arguments(self, op: str, start: int, closing: str) -> Node:
        """Parse the arguments of a call or the items of a list, up to the closing bracket."""
        args: list[Node] = []
        options: dict[str, Node] = {}
        while not self.accept(closing):
            token = self.next
            if token.kind == "word" and self.tokens[self.position + 1].kind == "=":
                self.position += 2
                options[token.text] = self.expression()
            else:
                args.append(self.expression())
            if self.next.kind != closing:
                self.expect(",", f"',' or '{closing}'")
        built = self.node(op, tuple(args), start)
        built = Node(op, built.args, options=options, span=built.span)
        self.check_depth(built.depth)
        return built


def parse(text: str) -> Node:
    """Parse a whole text as one expression."""
    parser = Parser(text)
    node = parser.expression()
    parser.expect("end", "an operator or the end")
    return node
