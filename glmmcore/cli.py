"""The `glmmcore` command: parses its arguments, calls the subcommand, and reports bad input in one line."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from glmmcore.errors import GLMMError, GLMMWarning
from glmmcore.version import __version__


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or else the process's own, and return its exit status."""
    argv = list(sys.argv[1:] if argv is None else argv)
    if argv[:1] == ["run"] and argv[1:] not in (["-h"], ["--help"]):
        arguments = {"command": "run", "arguments": argv[1:]}  # argparse would reorder Snakemake's options
    else:
        arguments = vars(build_parser().parse_args(argv))
    command = str(arguments.pop("command"))
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label must not stop a terminal that lacks its letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), _without_inherited_backend():
            warnings.simplefilter("always", GLMMWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
            # Each command needs other libraries, and they are slow to import.
            module = import_module(f"glmmcore.commands.{command}")
            getattr(module, command)(**arguments)
    except (GLMMError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130  # as a shell reports Ctrl-C
    return 0


@contextmanager
def _without_inherited_backend() -> Iterator[None]:
    """Hide MPLBACKEND. A notebook passes on its own backend of matplotlib, which may not be installed."""
    inherited = os.environ.pop("MPLBACKEND", None)
    try:
        yield
    finally:
        if inherited is not None:
            os.environ["MPLBACKEND"] = inherited


def build_parser() -> argparse.ArgumentParser:
    """The parser. A subcommand's options become the keyword arguments of its function in `commands/`."""
    parser = argparse.ArgumentParser(prog="glmmcore", description="Cell-type abundance by mixed models.")
    parser.add_argument("--version", action="version", version=f"glmmcore {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    _add_init_options(command("init", "Look at your cells or counts and write a starting config."))
    _add_run_options(command("run", "Run the workflow in this folder."))
    _add_plan_options(command("plan", "From a finished run, find how many donors the next study needs."))
    _add_fit_options(command("fit", "Fit one model to a table."))
    return parser


def _add_init_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="h5ad, h5mu, zarr, rds, a table or a URL")
    parser.add_argument("--compare", metavar="COLUMN", help="the question, such as condition")
    parser.add_argument(
        "--reference", metavar="VALUE", help="the group that the others are compared with, such as healthy"
    )
    parser.add_argument(
        "--adjust", action="extend", nargs="+", default=[], metavar="COLUMN", help="covariates to allow for"
    )
    parser.add_argument(
        "--batch",
        action="extend",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="such as the pool or the run",
    )
    parser.add_argument("--yes", action="store_true", help="ask nothing, and take the likelier reading")
    parser.add_argument("--donor-table", metavar="FILE", help="a sheet of covariates, by donor or by sample")
    for role in ("donor", "sample", "cell-type", "count"):
        parser.add_argument(f"--{role}", metavar="COLUMN", help="instead of a guess")
    parser.add_argument("--output", default="config.yaml", metavar="FILE", help="default: %(default)s")
    _add_table_options(parser)


def _add_run_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", nargs="?", metavar="CONFIG", help="default: config.yaml, or else the demo")
    parser.add_argument("options", nargs="*", metavar="OPTION", help="for Snakemake, such as --cores 4 or -n")
    parser.add_argument(
        "--full-output", action="store_true", help="show all that Snakemake says, and not only the steps"
    )


def _add_plan_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "results", nargs="?", default="results", metavar="RESULTS", help="default: %(default)s"
    )
    parser.add_argument(
        "--donors",
        nargs="+",
        type=int,
        default=[5, 10, 20],
        metavar="N",
        help="in each group; default: 5 10 20",
    )
    parser.add_argument(
        "--odds-ratio", type=float, default=2, metavar="RATIO", help="the change worth finding; default: 2"
    )
    parser.add_argument(
        "--cells", type=int, metavar="N", help="in the median sample; default: as in the pilot"
    )
    parser.add_argument(
        "--outcomes", nargs="+", metavar="NAME", help="the only types that the study will test; default: all"
    )


def _add_fit_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", metavar="TABLE", help="CSV, TSV, xlsx or Parquet")
    parser.add_argument("formula", metavar="FORMULA", help='such as "cbind(yes, no) ~ age + (1 | donor)"')
    parser.add_argument(
        "--family",
        default="binomial",
        help="binomial (default), beta-binomial, poisson, negative-binomial, gamma or gaussian",
    )
    parser.add_argument("--link", help="for the binomial: logit (default), probit or cloglog")
    parser.add_argument(
        "--weights", metavar="COLUMN", help="each row's weight; for a binomial share, its trials"
    )
    parser.add_argument(
        "--allow-aliased", action="store_true", help="fit although a combination of levels is missing"
    )
    parser.add_argument("--method", default="reml", help="reml (default), ml, reml-exact or reml-joint")
    parser.add_argument(
        "--se",
        default="calibrated",
        help="calibrated (default), robust, hessian, normal, empirical or corrected",
    )
    parser.add_argument(
        "--missing", action="append", default=[], metavar="TEXT", help='a value that means "not known"'
    )
    parser.add_argument("--output", metavar="FILE", help="also write the estimates as CSV")
    _add_table_options(parser)


def _add_table_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that say how to read a file."""
    parser.add_argument("--sheet", metavar="NAME", help="of a workbook, or an object of an R file")
    parser.add_argument("--encoding", metavar="NAME", help="of a table that is not Unicode, such as cp1250")
    parser.add_argument("--decimal", choices=".,", metavar="MARK", help="of a table's numbers: . or ,")
