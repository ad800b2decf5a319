"""Deep networks on text: the score and the alignment by depth, by credit, and by the strength of inference."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from tpc_lightning.base.errors import InputError
from tpc_lightning.baselines.ngram import bits_by_order
from tpc_lightning.datamodules import TextDataModule
from tpc_lightning.experiments.paper.drawing import curves
from tpc_lightning.experiments.paper.experiment import (
    Claim,
    Experiment,
    Measured,
    Point,
    Row,
    Run,
    Settings,
    means,
    seeds,
    spell,
)

from .depth_trials import run_depth
from .fits import CREDITS

STEP, TRACES, BPTT = CREDITS
NGRAM = "n-gram"
# The conditions. x is the depth in the first, and the steps of inference in the others.
BY_DEPTH, BATCHES, ALONE, CHANGED = "by depth", "in batches", "with a batch of 1", "after a change"
_GAIN, _ALIKE, _HELP, _ALIGNED, _DRIFT = 0.05, 0.03, 0.02, 0.8, 0.02
_RATES = {BY_DEPTH: "depths", BATCHES: "steps", ALONE: "alone"}
Case = tuple[str, str, int]


def series(model: str, condition: str, measure: str = "bits") -> str:
    return f"{model}, {measure} {condition}"


def _measure(settings: Settings, run: Run) -> Measured:
    if not (folder := Path(settings["root"], settings["folder"])).is_dir():
        raise InputError(
            f"{settings['folder']} is missing from {settings['root']}; put the Penn Treebank's train.txt, valid.txt "
            "and test.txt there, from TCN/word_cnn/data/penn/ of the repository locuslab/TCN."
        )
    data, tuning = TextDataModule(str(folder)), settings["tuning_seed"]
    codes = {
        "train": data.learned[: settings["batches"]["characters"]],
        "valid": data.heldout[: settings["scored"]],
        "test": data.tested[: settings["scored"]],
    }
    texts = {name: "".join(data.characters[code] for code in own) for name, own in codes.items()}
    cases = dict(_cases(settings, texts, data.characters))
    rates = {case: settings["rates"][_RATES[case[1]]] for case in cases}

    def point(case: Case, rate: float, seed: int) -> Point:
        return Point(run_depth, cases[case] | {"learning": cases[case]["learning"] | {"lr": rate}, "seed": seed})

    tried = run({(case, rate): point(case, rate, tuning) for case in cases for rate in rates[case]})
    best = {case: min(rates[case], key=lambda rate: tried[case, rate]["valid"]) for case in cases}
    results = run({(case, seed): point(case, best[case], seed) for case in cases for seed in seeds(settings)})
    rows = [Row(series(*case[:2], "rate"), case[2], rate, None) for case, rate in best.items()]
    for (case, seed), result in results.items():
        model, condition, x = case
        rows.append(Row(series(model, condition), x, result["test"], seed))
        if "alignment" in result:
            rows.append(Row(series(model, condition, "alignment"), x, result["alignment"], seed))
        if "changed" in result:
            validated = [one["valid"] for one in tried[case, best[case]]["changed"]]
            rows.append(
                Row(series(model, CHANGED), x, result["changed"][validated.index(min(validated))]["test"], seed)
            )
    by_valid, by_test = bits_by_order(codes["train"], [codes["valid"], codes["test"]], len(data.characters))
    counted = float(by_test[by_valid.argmin()])
    return Measured(rows + [Row(series(NGRAM, BY_DEPTH), depth, counted, None) for depth in settings["depths"]])


def _cases(settings: Settings, texts: dict[str, str], characters: str) -> Iterator[tuple[Case, dict[str, Any]]]:
    """Yield the arguments of each fit, but for its rate and its seed."""

    def arguments(size: Settings, credit: str, depth: int, steps: int, updates: str = "sequence") -> dict[str, Any]:
        return {
            "texts": texts | {"train": texts["train"][: size["characters"]]}, "characters": characters,
            "network": settings["network"] | {"depth": depth, "inference_steps": steps},
            "learning": {"rule": "adam", "credit": credit, "updates": updates},
            "streams": size["streams"], "length": size["length"],
        }  # fmt: skip

    batches, alone = settings["batches"], settings["alone"]
    for depth in settings["depths"]:
        for model, credit in CREDITS.items():
            yield (model, BY_DEPTH, depth), arguments(batches, credit, depth, 1)
    for steps in settings["steps"]:
        change = {"characters": settings["changed_characters"], "rates": settings["rates"]["steps"]}
        yield (TRACES, BATCHES, steps), arguments(batches, "traces", batches["depth"], steps) | {"change": change}
        yield (TRACES, ALONE, steps), arguments(alone | {"streams": 1}, "traces", alone["depth"], steps, "frame")


def _plot(measured: Measured, figure: Figure) -> None:
    figure.set_size_inches(11, 6.5)
    panels = [
        ([*CREDITS, NGRAM], BY_DEPTH, "bits"), ([STEP, TRACES], BY_DEPTH, "alignment"),
        ([TRACES], BATCHES, "alignment"), *(([TRACES], condition, "bits") for condition in (BATCHES, ALONE, CHANGED)),
    ]  # fmt: skip
    for axis, (models, condition, measure) in zip(figure.subplots(2, 3).flat, panels, strict=True):
        names = {series(model, condition, measure): model for model in models}
        curves(
            axis, [row._replace(series=names[row.series]) for row in measured.rows if row.series in names], models,
            xscale="log", xlabel="layers" if condition == BY_DEPTH else "steps of inference",
            ylabel="bits a test character" if measure == "bits" else "cosine with BPTT", title=condition.capitalize(),
        )  # fmt: skip


def _claims(rows: list[Row]) -> list[Claim]:
    def curve(model: str, condition: str = BY_DEPTH, measure: str = "bits") -> dict[float, float]:
        return means(rows, series(model, condition, measure))

    def ahead(text: str, own: dict[float, float], other: dict[float, float], by: float) -> Claim:
        return Claim(text, all(own[x] + by < other[x] for x in own), f"{spell(own)}; against {spell(other)}")

    def falls(text: str, values: dict[float, float], by: float) -> Claim:
        first, *later = values.values()
        return Claim(text, min(later, default=first) + by < first, spell(values))

    bits, aligned, counted = curve(TRACES), curve(TRACES, measure="alignment"), min(curve(NGRAM).values())
    return [
        falls(f"Under traces, several layers beat one by more than {_GAIN} bits", bits, _GAIN),
        ahead(f"Traces come within {_ALIKE} bits of BPTT at every depth", bits, curve(BPTT), -_ALIKE),
        ahead(f"Traces beat one step by more than {_ALIKE} bits at every depth", bits, curve(STEP), _ALIKE),
        ahead("One step is less aligned than traces at every depth", curve(STEP, measure="alignment"), aligned, 0),
        Claim(f"Traces are always aligned above {_ALIGNED}", min(aligned.values()) > _ALIGNED, spell(aligned)),
        falls(f"Strong inference lowers the alignment by over {_DRIFT}", curve(TRACES, BATCHES, "alignment"), _DRIFT),
        *(
            falls(f"Strong inference gains more than {_HELP} bits {condition}", curve(TRACES, condition), _HELP)
            for condition in (BATCHES, ALONE, CHANGED)
        ),
        Claim("Traces beat an n-gram model", min(bits.values()) < counted, f"{spell(bits)}; against {counted:.3g}"),
    ]


DEPTH = Experiment("Deep networks on text", _measure, _plot, _claims)
