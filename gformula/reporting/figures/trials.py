"""Who is eligible, and who starts, in each trial of a sequence."""

from matplotlib.axes import Axes

from gformula.errors import InputError
from gformula.reporting.figures.style import DOUBLE, GREY, INK, PALE, Canvas, plain
from gformula.reporting.view import View

MOST_TICKS = 7


def plot_trials(view: View, canvas: Canvas) -> list[Axes]:
    """Starters are often few, so they have a panel and a scale of their own."""
    if "trials" not in view.tables:
        raise InputError("this result has one time zero. A sequence comes from [trials].")
    table = view.tables["trials"]
    starts = table["start"].to_numpy()
    width = 0.8 * (table["start"].diff().min() if len(table) > 1 else 1.0)
    with canvas.panels(DOUBLE, 2.3, 2, 2) as axes:
        eligible, starting = axes
        eligible.bar(starts, table["at_risk"], width, color=PALE, label="Under follow-up")
        eligible.bar(starts, table["eligible"], width, color=GREY, label="Eligible")
        starting.bar(
            starts,
            table["starting"],
            width,
            color=INK,
            label="Eligible, and starting or changing treatment",
        )
        for ax in axes:
            ax.set(xlabel=plain(f"Start of the trial ({view.unit or view.time_name})", 40))
            ax.set_ylabel("People")
            ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
            ax.legend(loc="lower left", bbox_to_anchor=(0, 1.01), ncols=2, borderaxespad=0)
            ticks = starts[:: -(-len(starts) // MOST_TICKS)]
            ax.set_xticks(ticks, [f"{tick:.5g}" for tick in ticks])
        return axes
