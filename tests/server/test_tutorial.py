"""docs/tutorial.md, run as it is written.

To run it on what is installed, set DPFP_SERVER to a superuser's connection string and DPFP_COMMAND to the path of dpfp.
"""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest

from sandbox import tutorial

PAGE = tutorial.PAGE.read_text("utf-8")
SMOKING, AGEING = 12, 0.5  # built into sandbox/clinic.sql
STANDARD_ERRORS = 4  # a right estimate is further off once in 16,000


class Run(NamedTuple):
    steps: list
    folder: Path

    def output(self, words):
        (step,) = [step for step in self.steps if words in step.command]
        return step.output

    def figures(self, words, label):
        (line,) = re.findall(rf"^ ?{re.escape(label)} (.*)", self.output(words), re.MULTILINE)
        return [float(figure.replace(",", "")) for figure in re.findall(r"-?[\d,.]+", line)]


@pytest.fixture(scope="module")
def run(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial")
    server = os.environ.get("DPFP_SERVER") or request.getfixturevalue("cluster").conninfo()
    return Run(tutorial.run(PAGE, folder, server, os.environ.get("DPFP_COMMAND")), folder)


def test_every_block_is_run():
    assert len(re.findall(r"^```\w", PAGE, re.MULTILINE)) == len(tutorial.BLOCK.findall(PAGE)) > 10


def test_the_page_shows_what_its_steps_print(run):
    found = tutorial.differences(PAGE, run.steps)
    assert not found, f"{found}\nIf the change is meant: python -m sandbox.tutorial --write"


def test_a_wrong_figure_on_the_page_is_noticed(run):
    shown = tutorial.rewritten(PAGE, run.steps).replace("4.004", "4.005")
    done = [replace(step, output=ran.output) for step, ran in zip(tutorial.steps(shown), run.steps, strict=True)]
    assert "4.005" in tutorial.differences(shown, done)


def test_the_export_is_linked_and_has_no_impossible_row(run):
    patient, stay, ward = (
        pd.read_csv(run.folder / "university" / f"{name}.csv") for name in ("patient", "stay", "ward")
    )
    assert (len(patient), len(stay), len(ward)) == (8000, 15000, 6)
    assert len(stay.merge(patient, on="patient_id").merge(ward, on="ward_id")) == len(stay)
    assert "email" not in patient
    assert patient.patient_id.median() > len(patient)
    assert patient.groupby("town").county.nunique().max() == 1
    assert (stay.discharged >= stay.admitted).all()


def test_the_plain_answer_is_too_small_and_the_corrected_ones_are_right(run):
    (truth,), (plain,) = (run.figures("regr_slope", label) for label in ("truth", "copy"))
    *_, others, others_error = run.figures("dpfp tabulate", "false")
    *_, smokers, smokers_error = run.figures("dpfp tabulate", "true")
    margin = STANDARD_ERRORS * (others_error + smokers_error)  # at least the error of their difference
    assert plain < truth - margin
    assert smokers - others == pytest.approx(truth, abs=margin)
    for term, built_in in (("patient.smoker=true", SMOKING), ("patient.age", AGEING)):
        estimate, _, total_error = run.figures("dpfp regress", term)
        assert estimate == pytest.approx(built_in, abs=STANDARD_ERRORS * total_error)


def test_the_leak_has_no_keys_and_names_the_insurer_alone(run):
    leak = pd.read_csv(run.folder / "leak.csv")
    assert leak.shape == (300, 6)
    assert re.findall(r"^Accused: (.*)", run.output("dpfp accuse"), re.MULTILINE) == ["insurer"]
    assert "insurer" in (run.folder / "verdict.html").read_text("utf-8")


def test_the_preview_has_every_column(run):
    page = (run.folder / "preview.html").read_text("utf-8")
    assert [name for name in ("email", "smoker", "county", "discharged", "systolic") if name not in page] == []
