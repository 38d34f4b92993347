"""The commands and their options. What does the work is imported when one runs."""

import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import click

from xautocorr import __version__
from xautocorr.formatting import printable
from xautocorr.labels.inputs.warning import spelt_as


def _discard(
    context: click.Context, parameter: click.Parameter, text: str
) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise click.BadParameter(f"{text!r} is neither a count nor 'auto'")
    return text if text == "auto" else int(text)


def _input_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(
        [
            click.argument("paths", nargs=-1, required=True, metavar="PATH..."),
            click.option(
                "--dim",
                metavar="NAME",
                help="The dimension of the steps, if there is a choice.",
            ),
            click.option(
                "--replica-dim",
                metavar="NAME",
                multiple=True,
                help="Pool independent chains along this dimension; 'replica' for "
                "several files. Repeatable.",
            ),
            click.option(
                "--var",
                metavar="NAME",
                multiple=True,
                help="Only this variable. Repeatable.",
            ),
            click.option(
                "--group",
                metavar="PATH",
                help="Only this group of a zarr, netCDF or HDF5 file.",
            ),
            click.option(
                "--discard",
                metavar="N|auto",
                default="0",
                callback=_discard,
                help="Samples to drop from the start of each chain.",
            ),
            click.option(
                "--scheduler", metavar="ADDRESS", help="Use this running dask cluster."
            ),
            click.option(
                "--delimiter",
                metavar="CHAR",
                help="Of a text table that does not show it.",
            ),
            click.option("--decimal", type=click.Choice([".", ","]), help="Likewise."),
            click.option("--encoding", metavar="NAME", help="Likewise."),
        ]
    ):
        command = option(command)
    return command


_method = click.option(
    "--method",
    type=click.Choice(["likelihood", "gls"]),
    default="likelihood",
    show_default=True,
    help="The fit.",
)
_format = click.option(
    "--format",
    "style",
    type=click.Choice(["table", "csv", "json"]),
    default="table",
    show_default=True,
    help="How to print the rows.",
)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def xautocorr() -> None:
    """Error bars and autocorrelation spectra of Monte Carlo runs.

    A PATH is a zarr archive (local, zipped or a URL), a netCDF, HDF5 or npy file, or a
    text table. Several go along the dimension 'replica'.
    """


@xautocorr.command()
@_input_options
@_format
def summary(style: str, **inputs: Any) -> None:
    """Print each series' average, error bar, tau_int and status."""
    from xautocorr import summary
    from xautocorr.cli import pipeline, printing

    printing.show(pipeline.analyse(summary, **inputs), style)


@xautocorr.command()
@_input_options
@_format
def modes(style: str, **inputs: Any) -> None:
    """Print the fewest modes that each series demands, with 95% intervals."""
    from xautocorr import modes
    from xautocorr.cli import pipeline, printing

    printing.show(pipeline.analyse(modes, **inputs), style)


@xautocorr.command()
@_input_options
@_method
@click.option(
    "-o", "--output", required=True, metavar="PATH", help="The zarr store to write."
)
def spectrum(output: str, **inputs: Any) -> None:
    """Write each series' spectrum to a zarr store, a group for each variable."""
    from xautocorr import spectrum
    from xautocorr.cli import outputs, pipeline

    target = outputs.store_path(output, inputs["paths"])
    outputs.write_store(pipeline.analyse(spectrum, **inputs), target)


@xautocorr.command()
@_input_options
@_method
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
    output: str, hue: str | None, col: str | None, heatmap: str | None, **inputs: Any
) -> None:
    """Draw the binning curve and the spectrum, with its modes."""
    from xautocorr import spectrum
    from xautocorr.cli import outputs, pipeline
    from xautocorr.labels.analysis.separate_modes import spectrum_and_modes

    target = outputs.figure_path(output, inputs["paths"])
    result = pipeline.analyse(spectrum if heatmap else spectrum_and_modes, **inputs)
    outputs.write_figure(result, target, hue=hue, col=col, heatmap=heatmap)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A mistake ends it with one line on stderr."""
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
            if isinstance(error.__cause__, EOFError):  # click takes it for Ctrl-D.
                _say("error", f"a file ends too early: {error.__cause__}")
                sys.exit(1)
            _say("error", "interrupted")
            sys.exit(130)
        except Exception as error:
            named = isinstance(error, ValueError | TypeError | OSError | ImportError)
            _say("error", str(error) if named else f"{type(error).__name__}: {error}")
            sys.exit(1)


def _show_warning(
    message: Warning | str, category: type[Warning], *where: Any, **more: Any
) -> None:
    from xautocorr import AutocorrWarning

    # Other libraries' advice on their own options is of no use here.
    if issubclass(category, AutocorrWarning):
        _say("warning", str(message))


def _say(kind: str, message: str) -> None:
    click.echo(f"xautocorr: {kind}: {printable(' '.join(message.split()))}", err=True)
