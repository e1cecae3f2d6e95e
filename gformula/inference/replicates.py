"""The estimates from every imputed and resampled data set."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gformula.errors import InputError
from gformula.numerics.arrays import Array

ORDERS = ("imputed", "impute_first", "bootstrap_first")


@dataclass(frozen=True, eq=False)
class Replicates:
    """The estimates of Q quantities from M imputations and B bootstrap samples.

    A failed replicate is NaN throughout. Where nothing was missing there is one "imputation": the
    data themselves.

    Args:
        names: Of the quantities.
        imputed: (M, Q), from the imputed original data.
        impute_first: (M, B, Q), from bootstrap samples of those.
        bootstrap_first: (B, M, Q), from imputations of bootstrap samples.
        variances: (M, Q), the estimator's own.
        complete_df: The degrees of freedom that complete data would have had.
    """

    names: tuple[str, ...]
    imputed: Array
    impute_first: Array
    bootstrap_first: Array
    variances: Array | None = None
    complete_df: float = np.inf

    def select(self, bootstraps: int | None = None, imputations: int | None = None) -> "Replicates":
        """Give what a run with fewer bootstrap samples or imputations would have given.

        Args:
            bootstraps: How many bootstrap samples to keep.
            imputations: How many imputations to keep.
        """
        return replace(
            self,
            imputed=self.imputed[:imputations],
            impute_first=self.impute_first[:imputations, :bootstraps],
            bootstrap_first=self.bootstrap_first[:bootstraps, :imputations],
            variances=None if self.variances is None else self.variances[:imputations],
        )

    def logged(self, ratios: Array) -> "Replicates":
        """Give the same replicates with the flagged quantities on the log scale.

        Args:
            ratios: A flag for each quantity.
        """
        if not ratios.any():
            return self
        with np.errstate(all="ignore"):
            arrays = {
                order: np.where(ratios, np.log(getattr(self, order)), getattr(self, order))
                for order in ORDERS
            }
            variances = self.variances
            if variances is not None:
                variances = np.where(ratios, variances / self.imputed**2, variances)
        return Replicates(self.names, variances=variances, complete_df=self.complete_df, **arrays)

    def to_frame(self) -> pd.DataFrame:
        """Give one row per replicate and quantity, in the layout that `pool` reads."""
        frames = []
        for order in ORDERS:
            values = getattr(self, order)
            *index, quantity = np.indices(values.shape).reshape(values.ndim, -1)
            if order == "bootstrap_first":
                index.reverse()
            frame = pd.DataFrame(
                {
                    "order": order,
                    "bootstrap": index[1] + 1.0 if len(index) > 1 else np.nan,
                    "imputation": index[0] + 1,
                    "quantity": np.array(self.names)[quantity],
                    "estimate": values.ravel(),
                }
            )
            if order == "imputed" and self.variances is not None:
                frame["variance"] = self.variances.ravel()
            frames.append(frame)
        table = pd.concat([frame for frame in frames if len(frame)], ignore_index=True)
        return table.astype({"bootstrap": "Int64"})

    @classmethod
    def from_frame(cls, table: pd.DataFrame, complete_df: float = np.inf) -> "Replicates":
        """Read replicates from a table in the layout that `to_frame` writes.

        Args:
            table: One row per replicate and quantity.
            complete_df: The degrees of freedom that complete data would have had.
        """
        table = _completed(table)
        quantity, names = pd.factorize(table["quantity"].astype(str))
        arrays, variances = {}, None
        for order in ORDERS:
            chosen = (table["order"] == order).to_numpy()
            axes = {"imputed": ["imputation"], "impute_first": ["imputation", "bootstrap"]}
            coded = [
                pd.factorize(table[axis][chosen], sort=True)
                for axis in axes.get(order, ["bootstrap", "imputation"])
            ]
            where = (*(codes for codes, _ in coded), quantity[chosen])
            if any((codes < 0).any() for codes in where):
                raise InputError(f"some '{order}' rows lack a bootstrap or imputation number.")
            arrays[order] = np.full((*(len(labels) for _, labels in coded), len(names)), np.nan)
            arrays[order][where] = table["estimate"][chosen]
            if order == "imputed" and "variance" in table and chosen.any():
                variances = np.full(arrays[order].shape, np.nan)
                variances[where] = table["variance"][chosen]
        return cls(tuple(names), variances=variances, complete_df=complete_df, **arrays)


def _completed(table: pd.DataFrame) -> pd.DataFrame:
    """Check a table of estimates, and add the columns that it may leave out."""
    table = table.rename(columns={".boot": "bootstrap", ".imp": "imputation"})
    for column in ("imputation", "estimate"):
        if column not in table:
            raise InputError(f"the table of estimates needs a column '{column}'.")
    for column in {"estimate", "variance", "se"} & set(table.columns):
        if not pd.api.types.is_numeric_dtype(table[column]):
            raise InputError(f"the column '{column}' of the table of estimates must hold numbers.")
    if "variance" not in table and "se" in table:
        table = table.assign(variance=table["se"] ** 2)
    defaults = {"quantity": "estimate", "bootstrap": np.nan}
    table = table.assign(**{key: value for key, value in defaults.items() if key not in table})
    if "order" not in table:
        resampled = table["bootstrap"].fillna(0) != 0
        table = table.assign(order=np.where(resampled, "bootstrap_first", "imputed"))
    if unknown := set(table["order"]) - set(ORDERS):
        raise InputError(f"'order' is '{min(map(str, unknown))}'. Use {', '.join(ORDERS)}.")
    repeated = table.duplicated(["order", "bootstrap", "imputation", "quantity"])
    if repeated.any():
        raise InputError(
            f"row {table.index[repeated][0]} of the table of estimates repeats an earlier "
            "bootstrap and imputation. Name different quantities in a column 'quantity'."
        )
    return table


def of_quantities(replicates: Replicates, positions: Array) -> Replicates:
    """Keep the replicates of the quantities at these positions alone."""
    variances = replicates.variances
    return replace(
        replicates,
        names=tuple(replicates.names[position] for position in positions),
        variances=None if variances is None else variances[:, positions],
        **{order: getattr(replicates, order)[..., positions] for order in ORDERS},
    )


def succeeded(values: Array) -> Array:
    """Flag the replicates that did not fail. The last axis holds each one's quantities."""
    flags: Array = ~np.isnan(values[..., 0])
    if not flags.all():
        flags = np.asarray(~np.isnan(values).all(axis=-1))
    return flags
