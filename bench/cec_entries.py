"""The reader and the scores of CEC entries, against the organisers' published figures.

    python -m bench.cec_entries FOLDER_2017 FOLDER_2024

The first folder is `IEEEecdf/Results for all papers` of the GitHub repository
Jagorius/EvolutionAlgorithms. The second is the root of
VladimirStanovov/CEC-2024-Results-BC-SOPs.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import cqdds
from cqdds._analysis.table import Table

# "Score 1" in the organisers' slides, Bound-Constrained-Comparisons.pdf.
ERROR_SCORES_2017 = {
    "EBOwithCMAR": 50.0,
    "jSO": 49.689,
    "MM_OED": 45.956,
    "DES": 45.935,
    "IDEbestNsize": 29.850,
    "MOS-CEC2013": 18.942,
    "MOS-SOCO2011": 11.085,
    "PPSO": 3.9254,
    "RB-IPOP-CMA-ES": 3.7925,
    "DYYPO": 0.59337,
    "TLBO-FL": 0.028731,
}
# The sums of the U-scores in the organisers' "CEC2024 Comparison Slides".
U_SCORES_2024 = {
    "L_SRTDE": 61689,
    "RDE": 56875,
    "BlockEA": 45173,
    "mLSHADE_LR": 43218,
    "jSOa": 34658,
    "IEACOP": 30262,
}


def load(*paths: Path) -> cqdds.Results:
    began = time.process_time()
    results = cqdds.Results.load(*paths)
    print(f"{results} read in {time.process_time() - began:.1f} s")
    return results


def show(scores: Table, column: str, published: dict[str, float]) -> None:
    rows = [(row["method"], row[column], published[row["method"]]) for row in scores]
    columns = "method", column, "published", "ratio"
    print(Table(columns, [(*row, row[1] / row[2]) for row in rows]), end="\n\n")


def main(folder_2017: Path, folder_2024: Path) -> None:
    warnings.simplefilter("ignore")
    entries = load(folder_2017).select(methods=list(ERROR_SCORES_2017))
    show(entries.cec_score(), "error_score", ERROR_SCORES_2017)

    files = [folder_2024 / f"{m}_{n}.txt" for m in U_SCORES_2024 for n in range(1, 30)]
    print("CEC 2024, with the files paired by their labels:")
    with tempfile.TemporaryDirectory() as folder:
        # Capping the early errors hides which entries have the withdrawn function as F2.
        for file in files:
            np.savetxt(Path(folder, file.name), np.minimum(np.loadtxt(file), 1e24))
        show(load(Path(folder)).cec_score(), "score", U_SCORES_2024)
    print("CEC 2024, with the files paired by function:")
    print(load(*files).cec_score())


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
