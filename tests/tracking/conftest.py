import pytest
import wandb

from tests.tracking.stand_in import StandIn


@pytest.fixture
def logged_out(monkeypatch, tmp_path):
    """W&B's client with none of the user's settings or credentials. It reads them anew after a teardown."""
    wandb.teardown()
    for name in ("WANDB_MODE", "WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE", "WANDB_BASE_URL", "WANDB_PROJECT"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("WANDB_CONFIG_DIR", str(tmp_path / "wandb-settings"))
    yield
    wandb.teardown()


@pytest.fixture
def server(logged_out, monkeypatch):
    with StandIn() as stand_in:
        for name, value in stand_in.environment.items():
            monkeypatch.setenv(name, value)
        yield stand_in
        wandb.teardown()
        stand_in.shutdown()
