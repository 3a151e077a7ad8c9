"""Depth RMSE on the benchmark files of Chen et al. 2022, in $UNMIX_DATA/published, with the median error removed."""

import argparse
import os
from pathlib import Path

from accuracy import Study, add_options, measure
from common import make_parser, run

KEYS = ["truth=depth", "align=median", "instrument.bin_width=80ps", "scan=columns"]


def main(options: argparse.Namespace) -> None:
    files = Path(os.environ.get("UNMIX_DATA", "."), "published", "LR_*.mat")
    measure("published", Study([str(files), *KEYS], "benchmark.md", columns="file"), options)


if __name__ == "__main__":
    run(main, add_options(make_parser(__doc__)), keys=["method=soft"])
