"""Regression families. Each follows the protocols in `base`."""

from gformula.models.families.base import NamedFamily
from gformula.models.families.binary import BinaryFamily
from gformula.models.families.counts import NegativeBinomialFamily, PoissonFamily
from gformula.models.families.levels import CategoricalFamily, OrdinalFamily
from gformula.models.families.normal import NormalFamily
from gformula.models.families.truncated import TruncatedNormalFamily
from gformula.models.families.zero_inflated import ZeroInflatedLognormalFamily
from gformula.registry import Registry

FAMILIES: Registry[NamedFamily] = Registry(
    "family",
    [
        NormalFamily(),
        BinaryFamily(),
        CategoricalFamily(),
        OrdinalFamily(),
        PoissonFamily(),
        NegativeBinomialFamily(),
        TruncatedNormalFamily(),
        ZeroInflatedLognormalFamily(),
    ],
)
