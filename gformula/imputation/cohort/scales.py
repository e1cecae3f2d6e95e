"""The scale on which a column without a formula of its own is imputed."""

from gformula.expressions.functions import RUNNING
from gformula.expressions.syntax import Node
from gformula.expressions.transforms import Scale, scale_of


def scale_in_use(name: str, uses: list[Node]) -> Scale | None:
    """The one logarithm or root under which the formulas always use a column, if there is one."""
    found = {}
    for node in uses:
        while node.op in ("lag", *RUNNING):
            node = node.args[0]
        if name in node.names:
            found[node.key] = node
    if len(found) == 1 and (node := found.popitem()[1]).op.startswith(("log", "sqrt")):
        return scale_of(node)
    return None
