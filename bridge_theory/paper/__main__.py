"""`python -m bridge_theory.paper FOLDER` writes the derivations."""

import argparse

from bridge_theory.errors import InputError
from bridge_theory.paper import write_derivations

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        prog="python -m bridge_theory.paper",
        description="Write the built-in models' derivations, the paper's theory and its errata.",
    )
    parser.add_argument("folder", metavar="FOLDER", help="where the .tex files go")
    try:
        print(*write_derivations(parser.parse_args().folder), sep="\n")
    except InputError as error:
        parser.error(str(error))
