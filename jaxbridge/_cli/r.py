"""`jaxbridge r`: prints the R function."""

import argparse
from importlib import resources


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = 'In R: eval(parse(text = system("jaxbridge r", intern = TRUE))), and then jaxbridge(fit).'


def run(arguments: argparse.Namespace) -> bool:
    print((resources.files("jaxbridge") / "r" / "jaxbridge.R").read_text(encoding="utf-8"))
    return True
