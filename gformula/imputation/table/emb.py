"""Until api.py imports from `linear`."""

from gformula.imputation.table.linear import EMB as EMB
