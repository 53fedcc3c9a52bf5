"""Time jaxmc beside its peers, and print a Markdown table of the ratios."""

import argparse
import importlib

import jax
from speed.harness import HEADER, device_name, measure

TOPICS = (
    "regression",
    "rejection",
    "squeeze",
    "gaussian",
    "resampling",
    "variates",
    "weights",
    "integration",
    "inversion",
    "filtering",
    "sequential",
    "rare",
)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("topics", nargs="*", default=TOPICS, help=f"any of: {', '.join(TOPICS)}")
    parser.add_argument("--only", default="", help="run only jobs whose name contains this")
    parser.add_argument("--rounds", type=int, default=7, help="the fewest timed rounds")
    arguments = parser.parse_args()
    if unknown := set(arguments.topics) - set(TOPICS):
        parser.error(f"unknown topics: {', '.join(unknown)}")
    print(f"JAX {jax.__version__} on {device_name()}. NumPy, SciPy and Numba use one CPU core.\n")
    print(HEADER)
    for topic in arguments.topics:
        for job in importlib.import_module(f"speed.{topic}").jobs():
            if arguments.only in job.name:
                print(measure(job, arguments.rounds), flush=True)


if __name__ == "__main__":
    main()
