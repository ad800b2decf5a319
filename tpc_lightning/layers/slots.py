"""A network's four parts: its recurrence, decoder, likelihood and prior."""

import copy
from typing import NamedTuple

import torch
from torch import nn

from tpc_lightning.base.errors import InputError
from tpc_lightning.core.inheritance import is_outdated

from . import leaky  # noqa: F401  (so that their short names are known)
from .cell import Cell
from .decoders import Decoder, Linear, ModuleDecoder
from .dense import Dense
from .layer import Recurrence
from .likelihoods import Gaussian, Likelihood
from .part import Part
from .priors import Prior


class Parts(NamedTuple):
    """A network's parts. The defaults are the paper's."""

    recurrence: Recurrence = Dense()
    decoder: Decoder = Linear()
    likelihood: Likelihood = Gaussian()
    prior: Prior | None = None

    @classmethod
    def chosen(cls, recurrence: object, decoder: object, likelihood: object, prior: object) -> "Parts":
        """Make the parts from the arguments of `TPC`. One that may learn a precision is copied for each network."""
        for part in likelihood, prior:
            held = vars(part).values() if isinstance(part, Likelihood | Prior) else ()
            if any(isinstance(one, nn.Parameter | nn.Module) for one in [part, *held]):
                raise InputError(
                    f"{type(part).__name__} is or holds a module or a parameter, which would neither learn nor be "
                    "saved; give it plain numbers, and predict what varies through further outputs."
                )
        return cls(
            Cell(recurrence) if isinstance(recurrence, nn.Module) else copy.copy(Recurrence.chosen(recurrence)),
            ModuleDecoder(decoder) if isinstance(decoder, nn.Module) else Decoder.chosen(decoder),
            copy.copy(Likelihood.chosen(likelihood)),
            None if prior is None else Prior.chosen(prior),
        )

    def check_energies(self, values: int) -> None:
        """Refuse a likelihood or a prior whose energy is not as inference needs it, for frames of this many values."""
        frame, count, prior = torch.full((2, values), 1 / values), self.likelihood.outputs, self.prior
        output = frame if count == 1 else frame[..., None].expand(-1, -1, count)
        for part, arguments in (self.likelihood, (frame, output)), (prior, (frame,)):
            if part and not part.short_name and (shape := tuple(part.energy(*arguments).shape)) != frame.shape:
                raise InputError(
                    f"{type(part).__name__}.energy gave the shape {shape} for {tuple(frame.shape)}; return an energy "
                    "for each value, and leave the sum to the network."
                )
        if prior and not prior.is_smooth and is_outdated(type(prior), "proximal", "energy"):
            raise InputError(
                f"{type(prior).__name__} has an energy of its own, but its parent's proximal step; write proximal too."
            )

    def beyond_the_paper(self) -> dict[str, Part]:
        """Return, by their slots, the parts that are not the paper's own."""
        return {slot: part for slot, part in self._asdict().items() if part and part.as_argument() != PAPERS[slot]}


PAPERS = {"recurrence": "dense", "decoder": "linear", "likelihood": "gaussian", "prior": None}
