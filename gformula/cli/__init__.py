"""The `gformula` command. Heavy imports wait until a subcommand runs, so that help is instant."""

import atexit
import gc
import sys
import threading
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gformula.disk import NO_ROOM, read, set_aside, write_atomically
from gformula.errors import FitError, GformulaError, GformulaWarning, InputError, OutputWarning
from gformula.signals import ending_as_interrupt
from gformula.version import __version__

if TYPE_CHECKING:
    from gformula.analysis.cohort.analysis import Analysis

PATH = click.Path(path_type=Path)


class _Commands(click.Group):
    """The subcommands, in their own order, with the package's errors turned into exit statuses."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="replace")  # a console may lack the user's letters
        try:
            with ending_as_interrupt(), warnings.catch_warnings():
                warnings.simplefilter("ignore", GformulaWarning)  # the summary shows them
                warnings.simplefilter("always", OutputWarning)
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except GformulaError as error:
            problems = error.problems if isinstance(error, InputError) else (str(error),)
            if len(problems) > 1:
                click.echo(f"Error: found {len(problems):,} problems.", err=True)
            for problem in problems:
                click.echo(f"{'-' if len(problems) > 1 else 'Error:'} {problem}", err=True)
            ctx.exit(2 if isinstance(error, InputError | FitError) else 1)
        except MemoryError:
            from gformula.inference.pool import are_warm

            fewer = "Use fewer times or terms, or a larger machine"
            fix = "Try fewer --jobs" if are_warm() else fewer
            click.echo(f"Error: out of memory. {fix}; finished replicates are kept.", err=True)
            ctx.exit(1)
        except OSError as error:
            if error.errno not in NO_ROOM:
                raise
            place = error.filename or "the temporary folder, or where the output goes"
            click.echo(
                f"Error: a disk is full ({place}). Free some space, and try again.", err=True
            )
            ctx.exit(1)
        except KeyboardInterrupt:
            threading.excepthook = lambda _: None  # the pool's threads may trip over the shutdown
            click.echo("\nStopped. Run the same command again to carry on.", err=True)
            ctx.exit(130)


def _show_warning(message: Warning | str, category: type[Warning], *place: Any, **_: Any) -> None:
    """Print a warning, and one about the files being written without its place in the source."""
    if issubclass(category, OutputWarning):
        click.echo(str(message), err=True)
    else:
        click.echo(warnings.formatwarning(message, category, *place[:2]), err=True, nl=False)


@click.group("gformula", cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="gformula")
def main() -> None:
    """Compare treatment strategies in a cohort with missing values, by the g-formula."""
    atexit.register(gc.freeze)  # spares a last search for garbage, of about half a second


data_option = click.option(
    "--data", type=PATH, help="Use this data file instead of the analysis's own."
)
jobs_option = click.option(
    "--jobs", type=int, default=-1, help="Worker processes. Default: all cores."
)
memory_option = click.option(
    "--memory", type=float, metavar="GB", help="What all processes may use. Default: what is free."
)
scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."
)
overwrite_option = click.option(
    "--overwrite", is_flag=True, help="Replace earlier results. Your own files are kept."
)


def out_option(default: str, words: str) -> Callable[[Any], Any]:
    """Make a command's --out."""
    return click.option("--out", type=PATH, default=default, show_default=True, help=words)


@contextmanager
def _loading_modules() -> Iterator[None]:
    """Keep the garbage collector off while modules load, as it would only take time."""
    if "numba" in sys.modules:  # a program that calls the command keeps its own objects
        yield
        return
    gc.disable()
    try:
        yield
        gc.freeze()
    finally:
        gc.enable()


def _analysis(file: Path) -> "Analysis":
    """Read an analysis file, unless it is a draft that still has gaps."""
    with _loading_modules():
        from gformula.analysis.cohort.analysis import Analysis
        from gformula.cli.starter.guess import gaps_in

    if gaps := gaps_in(file):
        raise InputError(*gaps)
    return Analysis.from_file(file)


def _load_package() -> None:
    """Load all that a worker needs. The first compiled call loads the compiler's own tables."""
    with _loading_modules():
        import numpy as np

        import gformula.analysis.cohort.analysis
        import gformula.reporting.report  # noqa: F401
        from gformula.models.logistic import expit

        expit(np.zeros(1))


def _start_workers(jobs: int) -> None:
    """Start the workers early, and keep them until the command ends.

    It pays only while this process has its own loading still to do.
    """
    from gformula.inference.pool import starting_early

    if "numba" not in sys.modules:
        click.get_current_context().with_resource(starting_early(jobs, _load_package))


def _run(analysis_file: Path, out: Path, **options: Any) -> None:
    """Run an analysis file, and print its summary and where the results are."""
    result = _analysis(analysis_file).run(out=out, progress=True, **options)
    click.echo(f"{result}\n\nReport: {out / 'report.html'}\nEstimates: {out / 'estimates.csv'}")


def _write_new(path: Path, text: str, overwrite: bool, ours: Collection[str] = ()) -> None:
    """Write a file, setting aside any other that is there if `overwrite` allows it.

    `ours` are other texts that this command writes there, and that need no keeping.
    """
    known = [version.encode() for version in (text, *ours)]
    if path.exists() and (path.is_dir() or read(path) not in known):
        if not overwrite:
            raise InputError(f"{path} already exists. Choose another --out, or add --overwrite.")
        set_aside(path)
    write_atomically(path, text.encode())


@main.command()
@out_option("gformula-demo", "The folder to write.")
@click.option("--quick", is_flag=True, help="Use 20 bootstrap samples, for a first look.")
@jobs_option
@overwrite_option
def demo(out: Path, quick: bool, jobs: int, overwrite: bool) -> None:
    """Write a simulated cohort and its analysis, then run it."""
    _start_workers(jobs)
    with _loading_modules():
        from gformula.examples.hiv import ANALYSIS_FILE, TRUE_RISKS, hiv_cohort

    text = ANALYSIS_FILE.read_text(encoding="utf-8")
    texts = text.replace("bootstraps = 200", "bootstraps = 20"), text
    analysis = out / "analysis.toml"
    _write_new(analysis, texts[not quick], overwrite, ours=texts)
    cohort = hiv_cohort().to_csv(index=False, float_format="%.6g", lineterminator="\n")
    _write_new(out / "cohort.csv", cohort, overwrite)
    click.echo(f"Wrote {out / 'cohort.csv'} (simulated) and {analysis}.", err=True)
    _run(analysis, out / "results", n_jobs=jobs, overwrite=overwrite)
    shown = ("natural course", "immediate", "deferred")
    truth = ", ".join(f"{name} {TRUE_RISKS[name]:.2%}" for name in shown)
    click.echo(f"\nThe cohort is simulated, and its true risks by 36 months are: {truth}.")


@main.command()
@click.argument("data", type=PATH, nargs=-1, required=True)
@out_option("analysis.toml", "The file to write.")
@click.option("--outcome", metavar="COLUMN", help="The outcome, or the status that holds it.")
@click.option("--treatment", metavar="COLUMN", help="The treatment, or the time when it began.")
@click.option("--id", metavar="COLUMN", help="What identifies a person; or none.")
@click.option("--time", metavar="COLUMN", help="When each of a person's rows was recorded.")
@click.option("--entry", metavar="COLUMN", help="When each person's follow-up began; or none.")
@click.option("--exit", metavar="COLUMN", help="When it ended; or none.")
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook, or an R data frame.")
@overwrite_option
def init(data: tuple[Path, ...], out: Path, overwrite: bool, **options: str | None) -> None:
    """Write a commented analysis file to start from. At a terminal, it asks what it cannot tell.

    Given a table of people and dated tables of records, --outcome and --treatment may be codes.
    """
    from gformula.cli.starter.drafting import settled_draft
    from gformula.cli.starter.guess import Told, gaps_in

    for file in (file for file in data if file.resolve() == out.resolve()):
        raise InputError(f"--out is the data file itself, {file}. Choose another name.")
    _write_new(out, settled_draft(data, out.parent, Told(**options)), overwrite)
    if gaps := gaps_in(out):
        click.echo("\n".join([f"Wrote {out}, with gaps that the data cannot fill.", *gaps]))
        return
    _show_reading(out)
    click.echo(f"Wrote {out}. Review the lines marked GUESS, then run: gformula check {out}")


def _show_reading(file: Path) -> None:
    """Show how a fresh draft reads the data, or why it does not run yet."""
    from gformula.analysis.cohort.describing.reading import reading_in_words, two_people
    from gformula.analysis.cohort.preparing.preparation import prepare
    from gformula.messages import warning_texts

    try:
        prepared = prepare(_analysis(file), None)
    except GformulaError as error:
        click.echo(f"The draft does not run yet: {error}\n")
    else:
        click.echo(f"{reading_in_words(prepared)}\n\n{two_people(prepared)}\n")
        for text in warning_texts(prepared.messages, ()):
            click.echo(f"Warning: {text}\n")


@main.command()
@click.argument("analysis", type=PATH)
@data_option
@jobs_option
@memory_option
def check(analysis: Path, data: Path | None, jobs: int, memory: float | None) -> None:
    """Validate, describe the missingness, and estimate the run time."""
    settings = _analysis(analysis)
    from gformula.analysis.cohort.check import check as check_prepared
    from gformula.analysis.cohort.describing.reading import two_people
    from gformula.analysis.cohort.preparing.preparation import prepare
    from gformula.inference.runner import Execution
    from gformula.inference.workers import one_thread
    from gformula.progress import showing_progress

    execution = Execution(jobs, gigabytes=memory)
    with one_thread(), showing_progress(True):
        prepared = prepare(settings, data, gigabytes=memory)
        found = check_prepared(prepared, execution)
    click.echo(f"{found}\n\n{two_people(prepared)}\n")
    if prepared.plan.disclosure.hides_counts:
        click.echo("A check shows every count, so do not release this output.\n")
    click.echo(f"Next: gformula run {analysis}{f' --data {data}' if data else ''} --out results")


@main.command()
@click.argument("analysis", type=PATH)
@out_option("results", "The results folder. A run that was stopped carries on from it.")
@data_option
@jobs_option
@scheduler_option
@memory_option
@overwrite_option
def run(analysis: Path, out: Path, jobs: int, scheduler: str | None, **options: Any) -> None:
    """Run an analysis file, and write estimates, figures and a report."""
    if not scheduler:
        _start_workers(jobs)
    _run(analysis, out, n_jobs=jobs, scheduler=scheduler, **options)


@main.command()
@click.argument("analysis", type=PATH)
@click.option("--runs", type=int, default=200, show_default=True, help="Cohorts to simulate.")
@out_option("coverage", "The folder to write. A study that was stopped carries on from it.")
@data_option
@jobs_option
@scheduler_option
@memory_option
@overwrite_option
def coverage(analysis: Path, out: Path, jobs: int, **options: Any) -> None:
    """Measure bias, coverage and power on simulated cohorts like yours."""
    result = _analysis(analysis).coverage(out=out, n_jobs=jobs, progress=True, **options)
    figure = out / "figures" / "coverage.png"
    click.echo(f"{result}\n\nFigure: {figure}\nEvery estimate: {out / 'coverage.csv'}")


@main.command()
@click.argument("folder", metavar="DIR", type=PATH)
@click.option(
    "--analysis",
    type=PATH,
    help="Take titles, labels and accepted codes from this file's [report].",
)
def report(folder: Path, analysis: Path | None) -> None:
    """Redraw the tables, figures and report without refitting."""
    from gformula.analysis.results.coverage import Coverage
    from gformula.analysis.results.result import Result, load

    result = load(folder)
    if not isinstance(result, Result):
        held = "a coverage study" if isinstance(result, Coverage) else "results of gformula.infer"
        raise InputError(f"{folder} holds {held}. Open it with gformula.load.")
    if analysis:
        result = result._with_words(_analysis(analysis).report)
    click.echo(f"{result}\n\nReport: {result.write_report(folder)}")
