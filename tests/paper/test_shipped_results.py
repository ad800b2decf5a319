"""The verdicts in the manual follow from the measurements beside them."""

import csv
import json

import pytest

from tests.runs import REPOSITORY
from tpc_lightning.experiments.paper.catalogue import CATALOGUE, EXPERIMENTS, LATER
from tpc_lightning.experiments.paper.experiment import Row

RESULTS = REPOSITORY / "docs" / "results"


def verdicts(name):
    return json.loads((RESULTS / name / "claims.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", sorted({*CATALOGUE, *(folder.name for folder in RESULTS.glob("*-authors"))}))
def test_the_shipped_verdicts_follow_from_the_shipped_data(name):
    with (RESULTS / name / "data.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = [
            Row(row["series"], float(row["x"]), float(row["y"]), int(row["seed"]) if row["seed"] else None)
            for row in csv.DictReader(file)
        ]
    claims = CATALOGUE[name.removesuffix("-authors")].claims(rows)
    assert [(claim.claim, claim.holds) for claim in claims] == [(row["claim"], row["holds"]) for row in verdicts(name)]
    page = RESULTS / ("later.md" if name in LATER else "paper.md")
    assert f"({name}/claims.json)" in page.read_text(encoding="utf-8")


@pytest.mark.parametrize("name", LATER)
def test_a_later_experiments_verdict_in_words_is_that_of_its_claims(name):
    verdict = "Holds" if all(row["holds"] for row in verdicts(name)) else "Holds in part"
    assert f"[{verdict}]({name}/claims.json)" in (RESULTS / "later.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("names", "which"),
    [
        (EXPERIMENTS, "that we test across [the paper's 15 experiments](docs/results/paper.md)"),
        (LATER, "in [thirteen experiments from later papers and rivals](docs/results/later.md)"),
    ],
    ids=["paper", "later"],
)
def test_the_readme_counts_the_claims_that_hold(names, which):
    holds = [row["holds"] for name in names for row in verdicts(name)]
    sentence = f"Of the {len(holds)} claims {which}, {sum(holds)} hold."
    assert sentence in (REPOSITORY / "README.md").read_text(encoding="utf-8")
