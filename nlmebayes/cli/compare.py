"""`nlmebayes compare`."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nlmebayes.cli import inputs
from nlmebayes.cli.records import as_json, fit_record
from nlmebayes.data.write import write_csv
from nlmebayes.errors import listing

if TYPE_CHECKING:
    from nlmebayes.comparison.comparison import Comparison

FILES = STORED, ESTIMATES, ERRORS, REPORT = "comparison.nc", "estimates.csv", "errors.csv", "report.html"


def add_parser(commands: Any) -> None:
    summary = "fit a model by several methods, side by side"
    parser = commands.add_parser("compare", help=summary, description=f"{summary.capitalize()}.")
    inputs.add_files(parser)
    parser.add_argument(
        "--methods",
        default="lme,laplace,agq,nuts",
        metavar="LIST",
        help='with commas between them and any options in brackets: "lme,agq(nodes=9)" (default: %(default)s)',
    )
    parser.add_argument("--out", type=inputs.output_path, metavar="DIR", help=f"write {listing(FILES)} here")
    inputs.add_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    methods = inputs.split_methods(arguments.methods)
    model = inputs.read_model(arguments.model, methods)
    data = inputs.read_table(arguments.data, model)
    if arguments.out:
        inputs.make_folder(arguments.out)
        for name in FILES:
            inputs.require_writable(arguments.out / name, arguments)

    from nlmebayes.comparison.compare import compare

    comparison = compare(model, data, methods, seed=arguments.seed)
    try:
        if arguments.out:
            _write(comparison, arguments.out, arguments.overwrite)
    finally:  # a full disk must not cost the estimates too
        print(as_json(_record(comparison)) if arguments.json else comparison)
    unconverged = [method for method, fit in comparison.fits.items() if not fit.converged]
    if lacking := [*comparison.failures, *unconverged]:
        print(f"nlmebayes: no converged fit by {listing(lacking)}.", file=sys.stderr)
    return inputs.NOT_CONVERGED if lacking else 0


def _record(comparison: "Comparison") -> dict[str, Any]:
    return {
        "fits": {method: fit_record(fit) for method, fit in comparison.fits.items()},
        "failures": comparison.failures,
        "errors": comparison.errors().to_dict("index"),
    }


def _write(comparison: "Comparison", folder: Path, overwrite: bool) -> None:
    comparison.save(folder / STORED, overwrite=overwrite)
    write_csv(comparison.table(), folder / ESTIMATES, overwrite=overwrite)
    write_csv(comparison.errors(), folder / ERRORS, overwrite=overwrite)
    comparison.report(folder / REPORT, overwrite=overwrite)
    print(f"Wrote {listing(FILES)} in {folder}.", file=sys.stderr)
