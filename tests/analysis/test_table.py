import csv

from cqdds._analysis.table import Table

TABLE = Table(
    ("name", "cost"), [("=1+1", -1 / 3), ("a|b_c\n<i>", None), (r"[\input{x}]&50%", 2)]
)


def test_csv_keeps_digits_and_disarms_formulas():
    rows = list(csv.reader(TABLE.to_csv().splitlines(keepends=True)))
    assert rows[1:3] == [["'=1+1", repr(-1 / 3)], ["a|b_c\n<i>", ""]]


def test_markdown():
    assert TABLE.to_markdown().splitlines()[1:4] == [
        "| --- | --: |",
        "| =1+1 | -0.33333 |",
        r"| a\|b\_c \<i\> |  |",
    ]


def test_latex(tmp_path):
    TABLE.to_latex(tmp_path / "table.tex")
    lines = (tmp_path / "table.tex").read_text().splitlines()
    assert lines[0] == r"\begin{tabular}{lr}"
    assert lines[-2] == r"{[}\textbackslash{}input\{x\}{]}\&50\% & 2 \\"


def test_text_is_aligned():
    assert str(TABLE).splitlines()[:2] == [
        "name                 cost",
        "=1+1             -0.33333",
    ]
