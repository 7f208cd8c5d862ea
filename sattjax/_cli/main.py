"""The entry point and its options: one clear line for each warning or error, and no traceback.

Nothing here imports JAX or pandas until a command runs.
"""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from .. import __version__
from .._display.escapes import plain
from .._errors import DataError, suggest


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    options = build_parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    messages: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        messages.append(str(message))
        print(f"sattjax: warning: {plain(message)}", file=sys.stderr)

    try:
        from . import check, commands

        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show
            home = check if options.command == "check" else commands
            getattr(home, options.command)(options, messages)
            sys.stdout.flush()
    except KeyboardInterrupt:
        kept = " The same command resumes it." if getattr(options, "checkpoint", None) else ""
        return _fail(f"Interrupted.{kept}", 130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (DataError, OSError) as error:
        return _fail(str(error), 1)
    except MemoryError:
        return _fail("The memory ran out. Use fewer rows or columns, or a larger machine.", 1)
    except Exception as error:
        if os.environ.get("SATTJAX_TRACEBACK"):
            raise
        return _fail(
            f"Unexpected {type(error).__name__}: {error}. This is a bug; "
            "set SATTJAX_TRACEBACK=1 to see where.",
            70,
        )
    return 0


def _fail(message: str, status: int) -> int:
    print(f"sattjax: error: {plain(' '.join(message.splitlines()))}", file=sys.stderr)
    return status


class _Parser(argparse.ArgumentParser):
    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Each command refuses what it does not know, so that it can suggest its own options."""
        options, unknown = super().parse_known_args(args, namespace)
        if unknown:
            self.error(f"unrecognized arguments: {' '.join(unknown)}")
        return options, unknown

    def error(self, message: str) -> NoReturn:
        if unknown := re.match(r"unrecognized arguments: (--[\w-]+)", message):
            message += f". {suggest(unknown[1], list(self._option_string_actions))}"
        self.exit(2, f"sattjax: error: {plain(message)} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = _Parser(
        prog="sattjax",
        description="Effects on all the treated, where a score and a cutoff decided treatment.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"sattjax {__version__}")
    names = "{demo,plot,fit,report,check}"
    commands = parser.add_subparsers(dest="command", required=True, metavar=names)
    about = "estimate a known effect on simulated data"
    demo = commands.add_parser("demo", help=about, description=about, allow_abbrev=False)
    demo.add_argument("--rows", type=int, default=4000, metavar="N", help="default: 4000")
    demo.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    demo.add_argument("--json", action="store_true", help="print one JSON object")
    about = "plot the outcome and the density against the score, with no fit"
    _add_plot_options(
        commands.add_parser("plot", help=about, description=about, allow_abbrev=False)
    )
    about = "estimate the effect in a data file"
    _add_fit_options(commands.add_parser("fit", help=about, description=about, allow_abbrev=False))
    about = "write a whole study as one HTML file, from a data file or a saved fit"
    _add_report_options(
        commands.add_parser("report", help=about, description=about, allow_abbrev=False)
    )
    about = "show the devices and limits, and compare the devices' draws with the CPU's"
    check = commands.add_parser("check", help=about, description=about, allow_abbrev=False)
    check.add_argument("--rows", type=int, default=12000, metavar="N", help="default: 12000")
    check.add_argument("--draws", type=int, default=256, metavar="N", help="default: 256")
    check.add_argument("--json", action="store_true", help="print one JSON object")
    return parser


def _add_plot_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the data").add_argument
    add("--outcome", required=True, metavar="COLUMN", help="a column or an expression")
    _add_rule(add)
    add("--treatment", metavar="COLUMN", help="take-up or a dose, which gets a panel")

    add = parser.add_argument_group("the figure").add_argument
    add("--bins", type=int, metavar="N", help="the most on each side; default: from the rows")
    add("--output", default="plot.png", metavar="FILE", help="PNG, PDF or SVG; default: plot.png")
    _add_file(parser)


def _add_report_options(parser: argparse.ArgumentParser) -> None:
    _add_model(parser, "default: anchored; the report gives any other beside it", required=False)
    add = parser.add_argument_group("the report").add_argument
    add("--placebo-outcomes", metavar="LIST", help="that treatment cannot affect: a,b")
    add("--groups", metavar="LIST", help="columns, in whose groups to give the effect: a,b")
    add("--output", default="report.html", metavar="FILE", help="default: report.html")
    _add_file(parser, "; or a saved fit, with no options of the model")


def _add_rule(add: Callable[..., object], required: bool = True) -> None:
    add("--score", required=required, metavar="COLUMN", help="what was compared with the cutoff")
    add("--cutoff", metavar="VALUE", help="a number, a date or a column; default: 0")
    add("--treated", metavar="RULE", help="'>=' (default), '>', '<=' or '<'; quote it")
    add("--comparison", metavar="RULE", help="rows that the rule did not apply to: 'year < 2015'")
    add("--subset", metavar="RULE", help="the rows to use: 'abs(score) > 0.5'")
    add("--weights", metavar="COLUMN", help="sampling weights")
    add("--counts", metavar="COLUMN", help="where each row is a mean: of how many outcomes")
    add("--sd", metavar="LIST", help="their standard deviation: a column or a number, by outcome")


def _add_model(parser: argparse.ArgumentParser, methods: str, required: bool = True) -> None:
    add = parser.add_argument_group("the model").add_argument
    about = "a column or an expression; several: a,b"
    add("--outcome", required=required, metavar="LIST", help=about)
    _add_rule(add, required)
    add("--covariates", metavar="LIST", help="x1,x2 or a formula: 'x1 + C(region)'")
    add("--score-covariates", metavar="LIST", help="of the score; default: the covariates")
    add("--treatment", metavar="COLUMN", help="0 and 1, checked against the rule")
    add("--fuzzy", action="store_true", help="--treatment is take-up or a dose")
    add("--estimand", metavar="NAME", help="att (default), atu or ate")
    add("--method", metavar="NAME", help=methods)
    add(
        "--variation", type=float, metavar="V",
        help="for --method anchored: V times the usual variation of the effect along the score",
    )  # fmt: skip
    add(
        "--drift", type=float, metavar="M",
        help="allow for M times the drift; under a method without drift, in a further interval",
    )  # fmt: skip
    add("--split", metavar="NAME", help="crossfit (default), single or none")
    add("--repeats", type=int, metavar="N", help="random splits to average")
    add("--folds", metavar="COLUMN", help="your own split: 0, 1 or 2")
    add("--cluster", metavar="LIST", help="one column, or two as a,b; a^b labels each pair")
    add("--absorb", metavar="LIST", help="fixed effects in both regressions: a,b or a^b")
    add("--trim", type=float, metavar="P", help="drop treated beyond this quantile of the controls")
    add("--seed", type=int, default=0, metavar="N", help="of everything random; default: 0")
    add("--alpha", type=float, default=0.05, metavar="P", help="default: 0.05, for 95%% intervals")


def _add_fit_options(parser: argparse.ArgumentParser) -> None:
    _add_model(
        parser, "anchored (recommended), matching (default), adaptive, robust, smooth or constant"
    )
    add = parser.add_argument_group("further questions").add_argument
    add("--move-cutoff", metavar="VALUE", help="what this cutoff would have done instead")
    add("--shift-cutoff", type=float, metavar="BY", help="the same, for a shift of every cutoff")
    add("--at-cutoff", action="store_true", help="also the effect at the cutoff, from every row")
    add("--pooled", action="store_true", help="also the ATT if the effect varies smoothly")
    add("--local", action="store_true", help="also the effect at the cutoff, from rdrobust")
    add("--bandwidth", metavar="H", help="of --local: one number, or two as below,above")
    add("--kernel", metavar="NAME", help="of --local: triangular (default), epanechnikov, uniform")
    add("--order", type=int, metavar="N", help="of --local's polynomial; default: 1")
    add("--no-local-covariates", action="store_true", help="leave the covariates out of --local")
    add(
        "--effect-by-score", type=int, nargs="?", const=8, metavar="BINS",
        help="also the effect in bins of the score, nearest the cutoff first; default: 8",
    )  # fmt: skip
    add("--cumulative", action="store_true", help="each bin holds the nearer ones too")
    add("--effect-by", metavar="COLUMN", help="also the effect in each of its groups")
    add("--versus", metavar="GROUP", help="give each other group's effect less this one's")
    add("--joint", action="store_true", help="intervals that hold for all groups or bins at once")

    add = parser.add_argument_group("decisions").add_argument
    add("--best-cutoff", action="store_true", help="find the cutoff with the surest net gain")
    add("--goal", metavar="NAME", help="whether a higher (default) or a lower outcome is better")
    add(
        "--cost", metavar="VALUE",
        help="of treating a row, in the outcome's units: a number or a column. With it, --effects "
        "says whom to treat",
    )  # fmt: skip

    add = parser.add_argument_group("the bootstrap").add_argument
    add("--bootstrap", type=int, metavar="DRAWS", help="also bootstrap the estimate")
    add("--kind", metavar="NAME", help="pairs (default) or wild")
    add("--bootstrap-repeats", type=int, metavar="N", help="splits in each draw; default: 1")
    add("--batch-size", type=int, metavar="N", help="the most draws in one batch")
    add("--dtype", metavar="NAME", help="float64 (default) or float32")
    add("--checkpoint", metavar="FILE", help="keep the draws here, and resume from it")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on a terminal")
    add("--draws", metavar="FILE", help="write the draws as CSV")

    add = parser.add_argument_group("individual effects").add_argument
    add("--effects", metavar="FILE", help="write each row's effect as CSV, and validate them")
    add("--learner", metavar="NAME", help="mlp (default) or spline")
    add("--features", metavar="LIST", help="default: the covariates")
    add("--no-residual", action="store_true", help="the CATE: leave out the score's residual")
    add("--save-effects", metavar="FILE", help="save the effect model, for sattjax.load")

    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object")
    add(
        "--diagnostics", nargs="?", const="", metavar="FILE",
        help="add the diagnostics and the placebo; with a file, write them as CSV too",
    )  # fmt: skip
    add("--plots", metavar="FOLDER", help="write the figures there, as PNG")
    add("--save", metavar="FILE", help="save the fit and its rows, for sattjax.load")
    _add_file(parser)


def _add_file(parser: argparse.ArgumentParser, otherwise: str = "") -> None:
    formats = "CSV or TSV (gzipped too), Parquet, Stata, SPSS or Excel"
    parser.add_argument("file", help=formats + otherwise)
    add = parser.add_argument_group("reading the file (default: worked out from it)").add_argument
    add("--delimiter", metavar="CHAR", help="between fields; 'tab' for a tab")
    add("--encoding", metavar="NAME", help="such as cp1254")
    add("--decimal", metavar="CHAR", help="the decimal mark: '.' or ','")
    add("--header-row", type=int, metavar="N", help="the line with the names, from 1")
    add("--footer-rows", type=int, metavar="N", help="rows at the end that are not data")
    add("--sheet", metavar="NAME", help="of a workbook")
    add("--missing", action="append", metavar="TEXT", help="marks a missing value; repeatable")
