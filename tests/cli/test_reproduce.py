import csv
import json
import re
import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from PIL import Image

from pnpd_torch.cli import main
from pnpd_torch.paper import examples, experiments, reproduction
from pnpd_torch.paper.experiments import file_names


@pytest.fixture
def small(monkeypatch, tmp_path):
    """Work in an empty folder, on 32² stand-ins and with few timed steps."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(examples, "build_examples", partial(examples.build_examples, size=32))
    measure = partial(reproduction.measure_step_times, steps=2, repeats=1)
    monkeypatch.setattr(reproduction, "measure_step_times", measure)
    return tmp_path / "reproduction"


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_every_figure_and_the_table_are_written_with_a_report(small, capsys, monkeypatch):
    # The printed numbers are from iterations 4 and 8, and from the end of figure 14.
    shortened = [
        exhibit if exhibit.number == 14 else replace(exhibit, iterations=min(exhibit.iterations, 8))
        for exhibit in experiments.EXHIBITS
    ]
    monkeypatch.setattr(experiments, "EXHIBITS", shortened)
    assert main(["reproduce"]) == 0
    assert "numbers will differ" in capsys.readouterr().out
    assert sorted(path.name for path in small.iterdir()) == sorted(file_names(None))
    pictures = sorted(small.glob("*.png"))
    assert len(pictures) == 14 + 1
    for picture in pictures:
        with Image.open(picture) as opened:
            assert np.asarray(opened.convert("L")).std() > 10
    numbers = [row for path in small.glob("*.csv") for row in rows(path)]
    assert sum(row.get("iteration") == "0" for row in numbers) == 41
    table = rows(small / "table-01-step-times.csv")
    assert [int(row["inner"]) for row in table] == [1, 2, 4, 8, 16, 32, 64]

    report = (small / "report.md").read_text(encoding="utf-8")
    assert "numbers will differ" in report
    assert {*re.findall(r"\]\((.*?)\)", report), "report.md"} == set(file_names(None))
    stability = rows(small / "figure-05-stability.csv")
    (ours,) = (float(r["ssim"]) for r in stability if (r["inner"], r["iteration"]) == ("10", "4"))
    assert f"| 4 | 0.853 | {ours:.4f} | {ours - 0.853:+.4f} | no |" in report
    assert "The ratio grows with k" in report


def test_the_papers_data_give_the_authors_curves(shared_data, tmp_path, capsys):
    options = ["--data", str(shared_data), "--experiment", "reconstructions", "-o", str(tmp_path)]
    assert main(["reproduce", *options]) == 0
    assert "differ" not in capsys.readouterr().out
    references = json.loads((shared_data / "reference" / "curves.json").read_text())
    chosen = [each for each in references if each["experiment"] == "reconstructions"]
    assert len(chosen) == 6
    for reference in chosen:
        name = {1: "figure-02", 3: "figure-12"}[reference["example"]] + "-reconstructions.csv"
        ours = [row for row in rows(tmp_path / name) if row["method"] == reference["solver"]]
        for metric in ("rre", "ssim"):
            values = [float(row[metric]) for row in ours]
            np.testing.assert_allclose(values, reference[metric], rtol=0, atol=1e-9)


def test_one_experiment_with_force_replaces_only_its_own_files(small):
    small.mkdir()
    for name in ("figure-01-problems.csv", "report.md"):
        (small / name).write_text("mine")
    assert main(["reproduce", "--experiment", "problems", "--seed", "3", "--force"]) == 0
    assert {path.name for path in small.iterdir()} == {"report.md", *file_names("problems")}
    assert (small / "report.md").read_text() == "mine"
    (written,) = rows(small / "figure-01-problems.csv")
    sharp, _, observed, _ = examples.build_examples(None, seed=3)[1]
    assert float(written["rre"]) == pytest.approx(float((observed - sharp).norm() / sharp.norm()))


def test_an_existing_file_stops_the_command_before_torch_is_imported(tmp_path):
    (tmp_path / "report.md").write_text("mine")
    code = (
        "import sys; from pnpd_torch.cli import main; "
        "print(main(['reproduce', '-o', sys.argv[1]]), 'torch' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True, text=True)
    assert done.stdout.split() == ["1", "False"]
    assert "--force" in done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        (["--data", "absent"], 1, "absent is not a folder"),
        (["--data", "."], 1, "found no cameraman.tif, peppers.tiff, kernel.mat"),
        (["-o", "file"], 1, "file is not a folder"),
        (["--seed", "-1"], 2, "at least 0"),
        (["--experiment", "everything"], 2, "stability"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(small, capsys, options, status, words):
    (small.parent / "file").touch()
    assert main(["reproduce", *options]) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
    assert not small.exists()
