"""`python -m bench.many [PART ...]`: the figures of `fit` and `fit_many`.

peaks: 20,000 Gaussian peaks beside a loop over SciPy, and one `fit` beside lmfit.
million: a million such peaks, from a file of 512 MB.
peers: 20,000 peaks, beside optimistix and a fit that is written in C for them.
spectra: 1,000 varied spectra of two peaks, from one curve's truth / from no start.
single: one everyday fit with and without `jit=True`, beside SciPy.
noise: the time for a curve of pure noise, over that for a signal.
families: stacks of everyday curves, from one curve's truth / from no start.
coverage: how often errors, intervals and bands hold the truth.
"""

import argparse
import warnings

from scipy.optimize import OptimizeWarning

from bench.everyday.families import REPORTED, TUNING
from bench.many import coverage, families, noise, peaks, peers, single
from cqdds._analysis.table import Table

_OF_PEAKS = ["Work", "Curves", "Right", "Speed", "Further MB"]
_OF_PEERS = ["Solver", "Right", "µs a fit", "Speed", "Once (s)"]
_OF_SINGLE = ["Start", "`jit=False`", "`jit=True`"]
_OF_NOISE = ["Model", "Start", "Signal (µs)", "Noise (µs)", "Ratio"]
_OF_FAMILIES = ["Family", "Right", "Silently wrong", "Speed"]
_OF_COVERAGE = ["Noise", "One error", "68% interval", "95%", "68% band", "95% band"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=["peaks"], metavar="PART")
    parser.add_argument("--tuning", action="store_true", help="other families")
    options = parser.parse_args()
    chosen = TUNING if options.tuning else REPORTED
    spectra = {"two Gaussians": TUNING["two Gaussians"]}
    parts = {
        "peaks": lambda: Table(_OF_PEAKS, peaks.rows()),
        "million": lambda: Table(_OF_PEAKS, peaks.million_rows()),
        "peers": lambda: Table(_OF_PEERS, peers.rows()),
        "spectra": lambda: Table(_OF_FAMILIES, families.rows(spectra)[:1]),
        "single": lambda: Table(_OF_SINGLE, single.rows(chosen)),
        "noise": lambda: Table(_OF_NOISE, noise.rows()),
        "families": lambda: Table(_OF_FAMILIES, families.rows(chosen)),
        "coverage": lambda: Table(_OF_COVERAGE, coverage.rows()),
    }
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    warnings.simplefilter("ignore", OptimizeWarning)
    for part in options.parts:
        print(parts[part]().to_markdown())


if __name__ == "__main__":
    main()
