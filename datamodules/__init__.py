"""Data sets of sequences. Each can be used alone: `MNISTDataModule("data").stored` is a tensor."""

from .base import SequenceDataModule
from .chorales import ChoralesDataModule
from .cifar10 import CIFAR10DataModule
from .clips import ClipsDataModule
from .delays import CopyDataModule, DelayedResponseDataModule
from .emnist import EMNISTDataModule
from .files import FilesDataModule
from .mnist import MNISTDataModule
from .moving_digits import MovingDigitsDataModule
from .moving_mnist import MovingMNISTDataModule
from .rooms import RoomDataModule
from .rotating import RotatingDigitsDataModule
from .series import SeriesDataModule
from .symbols import SymbolsDataModule
from .synthetic import BinaryPatternsDataModule, LetterListsDataModule, MovingBarDataModule
from .text import TextDataModule
from .ucf101 import UCF101DataModule
from .videos import VideosDataModule
from .walks import WalksDataModule

__all__ = [
    "BinaryPatternsDataModule",
    "CIFAR10DataModule",
    "ChoralesDataModule",
    "ClipsDataModule",
    "CopyDataModule",
    "DelayedResponseDataModule",
    "EMNISTDataModule",
    "FilesDataModule",
    "LetterListsDataModule",
    "MNISTDataModule",
    "MovingBarDataModule",
    "MovingDigitsDataModule",
    "MovingMNISTDataModule",
    "RoomDataModule",
    "RotatingDigitsDataModule",
    "SequenceDataModule",
    "SeriesDataModule",
    "SymbolsDataModule",
    "TextDataModule",
    "UCF101DataModule",
    "VideosDataModule",
    "WalksDataModule",
]
