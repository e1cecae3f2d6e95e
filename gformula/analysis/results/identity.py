"""Stable hashes and text for data and Python objects, by which a folder knows its analysis."""

import hashlib
import json
from types import CodeType
from typing import Any

import numpy as np

from gformula.inference.intervals import IntervalMethod
from gformula.numerics.arrays import Array


def hash_arrays(*arrays: Array, text: str = "") -> str:
    """Hash these arrays and this text, in the same way on every machine."""
    digest = hashlib.sha256(text.encode())
    for array in arrays:
        digest.update(str(array.shape).encode())
        # NaN and zero each have several bit patterns.
        digest.update(np.where(np.isnan(array), np.inf, array + 0.0).astype("<f8").tobytes())
    return digest.hexdigest()


def describe_object(thing: Any) -> str:
    """Describe a Python rule, learner or function in stable text, which is never run."""
    if isinstance(thing, CodeType):
        constants = [describe_object(constant) for constant in thing.co_consts]
        return hashlib.sha256(
            repr((thing.co_code, constants, thing.co_names)).encode()
        ).hexdigest()[:12]
    if code := getattr(thing, "__code__", None):
        return f"<function {thing.__name__}, code {describe_object(code)}>"
    if isinstance(thing, IntervalMethod):
        return f"<interval method {thing.name}>"
    if isinstance(thing, frozenset):
        return repr(sorted(map(repr, thing)))
    text = repr(thing)
    return f"<{type(thing).__name__ if ' at 0x' in text else ' '.join(text.split())}>"


def without_choices_of_view(identity: dict[str, Any]) -> dict[str, Any]:
    """Drop from an identity the keys whose change needs no new replicate."""
    spared = {"estimation": "reference", "outcome": "better"}
    return identity | {
        part: {name: value for name, value in identity[part].items() if name != key} or None
        for part, key in spared.items()
        if isinstance(identity.get(part), dict)
    }


def as_json(settings: Any) -> Any:
    return json.loads(json.dumps(settings, default=describe_object))
