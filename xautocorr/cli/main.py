"""Define the commands and their options.

Each command imports the numerical libraries only when it runs, so that `--help` is
quick.
"""

import json
import math
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import click

from xautocorr import __version__
from xautocorr.formatting import printable
from xautocorr.inputs.bookkeeping import MAX_DIVERGENT
from xautocorr.inputs.warning import option, spelt_as

_PAPER_STYLES = ("markdown", "latex")

Decorator = Callable[[Callable[..., None]], Callable[..., None]]


def _parse_discard(
    context: click.Context, parameter: click.Parameter, text: str
) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise click.BadParameter(f"{text!r} is neither a count nor 'auto'")
    return text if text == "auto" else int(text)


def _parse_periods(
    context: click.Context, parameter: click.Parameter, texts: Sequence[str]
) -> dict[str, float | None]:
    periods = {}
    for text in texts:
        from xautocorr.readers.series.angles import EVERY, number_with_pi

        name, _, value = text.rpartition("=")
        try:
            periods[name or EVERY] = None if value == "none" else number_with_pi(value)
        except (ValueError, ZeroDivisionError):
            raise click.BadParameter(
                f"{value!r} is no number such as 360 or 2pi"
            ) from None
    return periods


def _parse_quantiles(
    context: click.Context, parameter: click.Parameter, texts: Sequence[str]
) -> list[float]:
    try:
        probabilities = [float(number) for text in texts for number in text.split(",")]
    except ValueError:
        probabilities = [0.0]
    if not all(0 < probability < 1 for probability in probabilities):
        text = ",".join(texts)
        raise click.BadParameter(f"{text!r} is no list of numbers between 0 and 1")
    return list(dict.fromkeys(probabilities))


def _parse_precision(
    context: click.Context, parameter: click.Parameter, texts: Sequence[str]
) -> float | dict[str, float] | None:
    pairs = [text.rpartition("=") for text in texts]
    errors = {name: click.FLOAT(value, parameter, context) for name, _, value in pairs}
    if "" in errors and len(pairs) > 1:
        raise click.BadParameter("give one relative error, or absolute ones by name")
    return errors.get("", errors or None)


def _parse_known(
    context: click.Context, parameter: click.Parameter, texts: Sequence[str]
) -> dict[str, float]:
    pairs = [text.rpartition("=") for text in texts]
    means = {name: click.FLOAT(value, parameter, context) for name, _, value in pairs}
    if "" in means or not all(map(math.isfinite, means.values())):
        raise click.BadParameter("give a name and its exact mean, such as Temp=1.5")
    if len(means) < len(pairs):
        raise click.BadParameter("give each name only once")
    return means


def _all_of(*options: Decorator) -> Decorator:
    """Combine click's decorators into one, which lists the options in this order."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for decorator in reversed(options):
            command = decorator(command)
        return command

    return decorate


_file_options = _all_of(
    click.argument("paths", nargs=-1, required=True, metavar="PATH..."),
    click.option(
        "--dim",
        metavar="NAME",
        help="The dimension of the steps, if there is a choice.",
    ),
    click.option(
        "--var", metavar="NAME", multiple=True, help="Only this variable. Repeatable."
    ),
    click.option(
        "--group",
        metavar="PATH",
        help="Only this group of an archive, run of a log or iteration of w2dynamics.",
    ),
    click.option(
        "--by",
        metavar="NAME,...",
        callback=lambda context, parameter, text: text.split(",") if text else [],
        help="Parameters of the files that become dimensions: their scalars or "
        "attributes, or fields of a PATH such as 'L{L}/seed{seed}.csv'.",
    ),
    click.option(
        "--stop",
        metavar="N",
        type=click.IntRange(1),
        help="Use only the first N samples of each chain, after any marked warm-up.",
    ),
    click.option(
        "--weights",
        metavar="NAME|none",
        help="The column of weights, in place of the file's own.",
    ),
    click.option(
        "--log-weights", metavar="NAME", help="The column of their natural logarithms."
    ),
    click.option(
        "--sign",
        metavar="NAME|none",
        help="The column of signs s, in place of the file's own. Averages are "
        "<x s>/<s> in all columns, so analyse an acceptance rate apart, with none.",
    ),
    click.option(
        "--times-sign/--no-times-sign",
        default=None,
        help="Whether the other columns hold x s, or x.",
    ),
    click.option(
        "--restarts",
        is_flag=True,
        help="Take steps that stall or go back for restarts, also in doubt.",
    ),
    click.option(
        "--unwritten",
        type=click.Choice(["missing", "samples"]),
        help="What the chunks are that an archive lacks. By default the data decides.",
    ),
    click.option(
        "--period",
        metavar="[NAME=]P|none",
        multiple=True,
        callback=_parse_periods,
        help="The period of an angle, such as phi=2pi; without a name, of all "
        "variables. Repeatable.",
    ),
    click.option(
        "--literal",
        is_flag=True,
        help="Apply no convention of the code that wrote the file.",
    ),
    click.option(
        "--delimiter", metavar="CHAR", help="Of a text table that does not show it."
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="Likewise."),
    click.option("--encoding", metavar="NAME", help="Likewise."),
)
_input_options = _all_of(
    _file_options,
    click.option("--pool", is_flag=True, help="Pool several files, chains or walkers."),
    click.option(
        "--replica-dim",
        metavar="NAME",
        multiple=True,
        help="Pool independent chains along this dimension. Repeatable.",
    ),
    click.option(
        "--discard",
        metavar="N|auto",
        default="0",
        callback=_parse_discard,
        help="Samples to drop from the start of each chain.",
    ),
    click.option(
        "--scheduler", metavar="ADDRESS", help="Use this running dask cluster."
    ),
)
_state_option = click.option(
    "--state",
    metavar="PATH",
    help="Read only what is new since the state at this path, and store the new one.",
)
_method_option = click.option(
    "--method",
    type=click.Choice(["likelihood", "gls"]),
    default="likelihood",
    show_default=True,
    help="The default fit, or the least squares of Wallerberger's paper.",
)
_format_options = _all_of(
    click.option(
        "--format",
        "style",
        type=click.Choice(["table", "csv", "json", *_PAPER_STYLES]),
        default="table",
        show_default=True,
        help="How to print the rows. The last two have only averages, for a paper.",
    ),
    click.option(
        "--all", "everything", is_flag=True, help="Show every row of a long table."
    ),
)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def xautocorr() -> None:
    """Error bars and autocorrelation spectra of Monte Carlo runs.

    A PATH is a zarr archive (local, zipped or a URL), a netCDF, HDF5, npy, npz, parquet
    or edr file, a text table or a log. Several are joined if their steps go on, and
    otherwise go along the dimension 'replica'.
    """


@xautocorr.command()
@_input_options
@_state_option
@_format_options
@click.option(
    "--quantiles",
    metavar="Q,...",
    multiple=True,
    callback=_parse_quantiles,
    help="Add these quantiles with their errors, such as 0.05,0.5,0.95. Repeatable.",
)
@click.option("--ranks", is_flag=True, help="Add bulk and tail ESS and rank R-hat.")
@click.option(
    "--joint",
    is_flag=True,
    help="Let the variables of each group reveal each other's slow modes, or the "
    "columns of a lone one. Quantiles and ranks stay those of each series alone.",
)
@click.option(
    "--joint-dim",
    metavar="NAME",
    help="The same for the series along this dimension, in each variable.",
)
@click.option(
    "--known",
    metavar="NAME=MEAN",
    multiple=True,
    callback=_parse_known,
    help="This variable's exact mean, which narrows the others' errors. Repeatable.",
)
def summary(
    style: str,
    everything: bool,
    joint: bool,
    joint_dim: str | None,
    quantiles: Sequence[float],
    ranks: bool,
    known: dict[str, float],
    **inputs: Any,
) -> None:
    """Print each series' average, error bar, tau_int and status.

    -0.9567(40) means -0.9567 ± 0.0040. tau_int counts samples, and has its 95% interval
    in brackets; time is the same in the file's own unit. ess is the effective sample
    size, and cut the samples dropped from each chain.
    """
    import numpy as np

    from xautocorr.analysis.rank_columns import require_order
    from xautocorr.cli import jobs, known_means, pipeline, printing
    from xautocorr.states.report import SUMMARY

    sample_options: dict[str, Any] = {
        "joint": joint,
        "joint_dim": joint_dim,
        "quantiles": quantiles,
        "ranks": ranks,
    }
    given = [option(name) for name, value in sample_options.items() if value]
    if given and inputs["state"]:
        raise ValueError(
            f"{given[0]} reads all the samples, so it cannot go with --state"
        )
    if given and known:
        raise ValueError(f"{given[0]} cannot go with --known; run them apart")
    sample_options["known"] = known
    if inputs["var"]:
        inputs["var"] = [*inputs["var"], *known]
    with pipeline.started(
        **inputs, sample_options=sample_options, bookkeeping=False
    ) as job:
        if quantiles or ranks:
            require_order(job.selection.chains, np.array(quantiles), ranks)
        if known:
            results = known_means.controlled_summary(job, known, bool(inputs["state"]))
        elif joint or joint_dim:
            results = job.joint_summary(joint_dim)
        else:
            results = job.report(SUMMARY)
        if quantiles or ranks:
            results = job.with_rank_columns(results, np.array(quantiles), ranks)
        context = printing.context_of(job, results, style)
    printing.show(results, style, context, everything)
    jobs.warn_of_flags(results, job)


@xautocorr.command()
@_input_options
@_state_option
@click.option(
    "--precision",
    metavar="[NAME=]ERROR",
    multiple=True,
    callback=_parse_precision,
    help="The relative error to reach; with a name, the absolute one. Repeatable.",
)
@click.option(
    "--max-divergent",
    metavar="SHARE",
    type=click.FloatRange(0, 1),
    default=MAX_DIVERGENT,
    show_default=True,
    help="The share of a sampler's draws that may diverge.",
)
@click.option(
    "--ranks/--no-ranks",
    default=None,
    help="Whether the rank diagnostics must pass too. By default, those of a sampler.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the verdict as JSON.")
@click.option("--watch", is_flag=True, help="Follow growing files until they pass.")
@click.option(
    "--interval",
    metavar="SECONDS",
    type=click.FloatRange(0, min_open=True),
    default=10,
    show_default=True,
    help="The pause of --watch.",
)
@click.option(
    "--patience",
    metavar="SECONDS",
    type=click.FloatRange(0),
    default=3600,
    show_default=True,
    help="--watch gives up once nothing has been written for this long.",
)
def check(as_json: bool, **options: Any) -> None:
    """Say whether a run can be published, and if not, what to do.

    Files and chains are pooled. The exit status is 0 if it passes, and 3 if not.
    """
    from xautocorr.cli import judging

    verdict = judging.judge_files(**options)
    click.echo(json.dumps(verdict.to_dict(), indent=1) if as_json else verdict)
    if not verdict:
        sys.exit(3)


@xautocorr.command()
@_input_options
@_format_options
def modes(style: str, everything: bool, **inputs: Any) -> None:
    """Print the fewest modes that each series demands, with 95% intervals."""
    from xautocorr.cli import jobs, pipeline, printing
    from xautocorr.states.report import MODES

    if style in _PAPER_STYLES:
        raise ValueError(f"--format {style} is for averages; use it with summary")
    with pipeline.started(**inputs) as job:
        results = job.report(MODES)
        context = printing.context_of(job, results, style)
    printing.show(results, style, context, everything)
    jobs.warn_of_flags(results, job)


@xautocorr.command()
@_input_options
@_method_option
@click.option(
    "-o", "--output", required=True, metavar="PATH", help="The zarr store to write."
)
def spectrum(output: str, method: Any, **inputs: Any) -> None:
    """Write each series' spectrum to a zarr store, a group for each variable.

    Read it with xarray.open_datatree.
    """
    from xautocorr.cli import jobs, outputs, pipeline
    from xautocorr.states.report import spectrum_report

    target = outputs.store_path(output, inputs["paths"])
    with pipeline.started(**inputs) as job:
        results = job.report(spectrum_report(method))
    jobs.warn_of_flags(results, job)
    outputs.write_store(jobs.as_tree(results), target)


@xautocorr.command()
@_input_options
@_method_option
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="PATH",
    help="The figure to write: png, pdf or svg.",
)
@click.option(
    "--hue",
    metavar="NAME",
    help="The dimension, or 'variable', that colours tell apart.",
)
@click.option("--col", metavar="NAME", help="The same for columns of panels.")
@click.option(
    "--heatmap", metavar="NAME", help="Draw a heat map against this dimension."
)
def plot(
    output: str,
    method: Any,
    hue: str | None,
    col: str | None,
    heatmap: str | None,
    **inputs: Any,
) -> None:
    """Draw each variable's trace, binning curve and modes.

    A page has 6 rows. A PDF holds all pages; other formats go on in NAME-2.png and so
    on. With --hue, --col or --heatmap, draw one figure that compares the series.
    """
    from xautocorr.cli import figure_rows, jobs, outputs, pipeline
    from xautocorr.states.report import plot_report, spectrum_report

    target = outputs.figure_path(output, inputs["paths"])
    with pipeline.started(**inputs) as job:
        report = (spectrum_report if heatmap else plot_report)(method)
        results = job.report(report)
        result = jobs.as_tree(results)
        pages = None if hue or col or heatmap else figure_rows.overview(job, result)
    if pages is None:
        outputs.write_figure(result, target, hue=hue, col=col, heatmap=heatmap)
    else:
        outputs.write_pages(pages, target, inputs["paths"])
    jobs.warn_of_flags(results, job)


@xautocorr.command()
@_file_options
@click.option(
    "-o", "--output", required=True, metavar="PATH", help="The zarr store to write."
)
def convert(output: str, **inputs: Any) -> None:
    """Write the samples to a zarr archive. Text may be of any size."""
    from xautocorr.cli import converting

    converting.convert(output, **inputs)


@xautocorr.command("compile")
def compile_ahead() -> None:
    """Fill the cache of compiled code, as for a container or a shared install."""
    from xautocorr.cli import warming

    click.echo("xautocorr: filling the cache, which can take a minute", err=True)
    warming.compile_all()
    click.echo(f"xautocorr: the cache is in {printable(warming.cache())}", err=True)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Any error ends it with one line on stderr, and no traceback."""
    flags = {
        str(parameter.name): max(parameter.opts, key=len)
        for command in xautocorr.commands.values()
        for parameter in command.params
        if isinstance(parameter, click.Option)
    }
    with warnings.catch_warnings(), spelt_as(flags):
        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", message=".", category=UserWarning)
        warnings.showwarning = _show_warning
        try:
            xautocorr.main(arguments, "xautocorr", standalone_mode=False)
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            sys.exit(error.exit_code)
        except click.ClickException as error:
            _say("error", error.format_message())
            sys.exit(error.exit_code)
        except click.Abort as error:
            if isinstance(error.__cause__, EOFError):  # click took this for Ctrl-D.
                _say("error", f"a file ends too early: {error.__cause__}")
                sys.exit(1)
            _say("error", "interrupted")
            sys.exit(130)
        except Exception as error:
            is_clear = isinstance(error, ValueError | TypeError | OSError | ImportError)
            _say(
                "error",
                str(error) if is_clear else f"{type(error).__name__}: {error}",
            )
            sys.exit(1)


def _show_warning(
    message: Warning | str, category: type[Warning], *location: Any, **keywords: Any
) -> None:
    from xautocorr import AutocorrWarning

    # Other libraries warn about options that a user of the command cannot set.
    if issubclass(category, AutocorrWarning):
        _say("warning", str(message))


def _say(kind: str, message: str) -> None:
    click.echo(f"xautocorr: {kind}: {printable(' '.join(message.split()))}", err=True)
