"""Whether a run is online. None is opened here, unless it is offline or refused."""

from pathlib import Path

import pytest

from tpc_lightning.callbacks.wandb_session import logged_in, tracking_mode

pytestmark = pytest.mark.usefixtures("logged_out")
KEY = 40 * "k"


@pytest.mark.parametrize(
    ("netrc", "mode"),
    [
        (f"machine api.wandb.ai login user password {KEY}", "online"),
        (f"machine example.org login user password {KEY}", "offline"),
        ("machine api.wandb.ai login user password short", "offline"),
        ("", "offline"),
    ],
)
def test_the_client_judges_the_netrc_file(netrc, mode):
    Path("netrc").write_text(netrc)
    assert (tracking_mode(), logged_in()) == (mode, mode == "online")
    assert not Path("wandb-settings/settings").exists()


@pytest.mark.parametrize("mode", ["online", "offline", "disabled"])
def test_the_variable_wins(monkeypatch, mode):
    monkeypatch.setenv("WANDB_MODE", mode)
    assert tracking_mode() == mode


def test_the_first_line_says_why_a_run_is_offline(command):
    first = command("fit", "--config=quickstart", "--trainer.max_epochs=1").err.splitlines()[0]
    assert first.startswith("W&B is offline, because you are not logged in; run `wandb login`")


def test_online_with_no_login_is_refused_without_a_prompt(command, monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "online")
    assert "you are not logged in" in command("fit", "--config=quickstart", status=2).err
