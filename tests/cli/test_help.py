import re

import pytest

from tpc_lightning.runs.config_files import shipped_configs


def options(text):
    """Each option that the help lists, with its value."""
    return dict(re.findall(r"^  --(\S+) ?(\S*)", text, re.MULTILINE))


def test_fits_help_leads_with_examples_the_model_and_the_data(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    text = command("fit", "--help").out
    places = [text.index(f"\n  {start}") for start in ("python", "--model.rule", "--data.path", "--trainer.")]
    assert places == sorted(places) and text.count("\n") < 150
    assert re.search(r"--trainer.precision 32 +32 or 64\.\n", text) and "16" not in text.partition("The trainer")[2]


def test_the_defaults_in_the_help_are_those_of_a_fit(command, capsys):
    keys = {key: value for key, value in options(command("fit", "-h").out).items() if "." in key}
    chosen = ("fit", "--model.memory=TPC", "--data=FilesDataModule", "--trainer.precision=32")
    printed = []
    for given in ([], [f"--{key}={value}" for key, value in keys.items()]):
        with pytest.raises(SystemExit):
            command(*chosen, *given, "--print_config")
        printed.append(capsys.readouterr().out.replace("devices: '1'", "devices: 1"))  # Lightning takes both
    assert len(keys) > 60 and "max_epochs" in printed[0] and printed[0] == printed[1]


def test_the_help_follows_the_config_and_the_arguments(command):
    shown = options(command("fit", "--config", "mnist_mcahn", "--help", "--data.length", 7).out)
    assert (shown["model.memory"], shown["data"], shown["data.length"]) == ("Hopfield", "MNISTDataModule", "7")
    assert {"model.memory.beta", "data.batch_size"} <= shown.keys() and "model.memory.hidden" not in shown


@pytest.mark.parametrize("name", ["fit", "validate", "test", "predict"])
def test_wrong_arguments_still_get_help(name, command):
    printed = command(name, "--config", "nothing", "--help")
    assert printed.out.startswith(f"usage: python -m tpc_lightning {name} ")
    assert "There is no file nothing" in printed.err


def test_list_has_a_whole_sentence_for_each_config(command):
    listed = re.findall(r"^  (\w+) +([A-Z].*\.)$", command("list").out, re.MULTILINE)
    assert sorted(name for name, _ in listed) == sorted([*shipped_configs(), *shipped_configs("sweeps")])
    assert "Forecast a recording:\n  series_traces " in command("list").out
    assert dict(listed)["mnist"] == "Memorize one sequence of 64 random digits."


def test_help_wins_over_print_config(command):
    assert command("fit", "--config", "mnist", "--print_config", "--help").out.startswith("usage: ")


@pytest.mark.parametrize(
    ("argument", "missing"),
    [
        ("--data.path=walk.mp4", "data"),
        ("--data=FilesDataModule", "model.memory"),
        ("--model.memory.hidden=[3]", "model.memory"),
        ("--model.lr=1", "model.memory or for data"),
    ],
)
def test_a_key_with_no_config_is_told_to_take_one(command, argument, missing):
    assert "have none" in " ".join(command("fit", argument, "--help").out.split())
    printed = command("fit", argument, status=2)
    assert "such as --config files" in printed.err and f"nothing chooses a class for {missing}." in printed.err
