"""Until api.py imports from `linear`."""

from gformula.imputation.table.linear import Chained as Chained
