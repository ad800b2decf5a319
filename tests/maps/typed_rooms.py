"""Rooms that are typed into a file."""

from pathlib import Path

from tpc_lightning.datamodules import RoomDataModule


def typed(text, **settings):
    Path("room.txt").write_text(text)
    return RoomDataModule("room.txt", seed=1, **{"steps": 6000} | settings)
