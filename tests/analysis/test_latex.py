"""Tables compile with pdflatex, and fit its page."""

import re
import shutil
import subprocess

import numpy as np
import pytest

import cqdds
from cqdds._analysis.table import Table
from cqdds._storage.trial import Trial

needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
NAMES = [
    "(μ/μ_w,λ)-CMA-ES",
    "Évolution naïve à Łódź, ą þ",
    "Рой 方法 👩‍💻",
    r"\input{x} 50% & #1 $^~",
    '[1] *a* <b>|"c" ?` --',
    "model.py:" + "long_name_" * 12,
    "DE² ≥ ½",
    "function",
    "W" * 25,
]


def typeset(folder, packages, body):
    source = rf"\documentclass{{article}}{packages}\begin{{document}}"
    source += f"\n{body}\\end{{document}}"
    (folder / "page.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "page.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, timeout=120)
    log = (folder / "page.log").read_text("latin-1")
    assert done.returncode == 0, re.findall(r"^!.*", log, re.M)
    return log


@pytest.fixture(scope="module")
def tables():
    rng = np.random.default_rng(0)
    results = cqdds.Results(
        Trial(f"F{f}", method, n, -rng.lognormal(f * 9 - 100))
        for f in range(23)
        for method in NAMES
        for n in range(2)
    )
    return [results.table(), results.summary(), results.ranks(), results.pairs()]


@needs_latex
def test_large_tables_fit_the_page(tmp_path, tables):
    body = "".join(table.to_latex() for table in tables)
    log = typeset(tmp_path, r"\usepackage{booktabs,longtable,graphicx}", body)
    assert not re.findall(r"Overfull.*|Missing character.*", log)


@needs_latex
def test_tables_need_no_package_and_stand_in_floats(tmp_path, tables):
    body = "".join(
        f"\\begin{{table}}\\centering\n{table.to_latex()}\\caption{{A}}\\end{{table}}"
        for table in [tables[0], tables[2], Table(["α", "b"], []), Table(["a"], [["方"]])]
    )
    assert "Output written" in typeset(tmp_path, "", body)


@needs_latex
def test_every_character_compiles(tmp_path):
    codes = [*range(0x20, 0x530), *range(0x1E00, 0x2300), *range(0xFB00, 0xFB07), 0xFF04]
    rows = [["".join(map(chr, codes[at : at + 9]))] for at in range(0, len(codes), 9)]
    log = typeset(tmp_path, r"\usepackage{graphicx}", Table(["a"], rows).to_latex())
    assert not re.findall(r"Overfull.*|Missing character.*", log)


def test_the_blocks_hold_each_cell_once():
    rows = [[f"f{r}", *(r * 100 + c + 10**6 for c in range(30))] for r in range(130)]
    text = Table(["function", *(f"m{c}" for c in range(30))], rows).to_latex()
    assert sorted(map(int, re.findall(r"\d{7}", text))) == [
        c for r in rows for c in r[1:]
    ]
    assert text.count(r"\begin{tabular}") == text.count("function &") == 9


def test_names_are_spelt_for_the_default_fonts():
    text = Table(["μ+λ é", "ж"], [["x²", -1]]).to_latex()
    assert r"$\mu$+$\lambda$ \'{e} & \cqddschar{ж}{[U+0436]} \\" in text
    assert r"x\textsuperscript{2} & $-$1 \\" in text
