"""The parts that a network has in its four slots."""

import copy
from typing import NamedTuple

from torch import nn

from tpc_lightning.base.errors import InputError

from .decoders import Decoder, Linear, ModuleDecoder
from .likelihoods import Gaussian, Likelihood
from .part import Part
from .priors import Prior
from .recurrences import Cell, Dense, Recurrence


class Parts(NamedTuple):
    """A network's parts. The defaults are the paper's."""

    recurrence: Recurrence = Dense()
    decoder: Decoder = Linear()
    likelihood: Likelihood = Gaussian()
    prior: Prior | None = None

    @classmethod
    def chosen(cls, recurrence: object, decoder: object, likelihood: object, prior: object) -> "Parts":
        """From the arguments of `TPC`. The likelihood is copied, as each network learns a precision of its own."""
        for part in likelihood, prior:
            held = vars(part).values() if isinstance(part, Likelihood | Prior) else ()
            if any(isinstance(one, nn.Parameter | nn.Module) for one in [part, *held]):
                raise InputError(
                    f"{type(part).__name__} is or holds a module or a parameter, which would neither learn nor be "
                    "saved; give it plain numbers, and predict what varies through further outputs."
                )
        return cls(
            Cell(recurrence) if isinstance(recurrence, nn.Module) else Recurrence.chosen(recurrence),
            ModuleDecoder(decoder) if isinstance(decoder, nn.Module) else Decoder.chosen(decoder),
            copy.copy(Likelihood.chosen(likelihood)),
            None if prior is None else Prior.chosen(prior),
        )

    def beyond_the_paper(self) -> dict[str, Part]:
        """By their slots, the parts that are not the paper's own."""
        return {slot: part for slot, part in self._asdict().items() if part and part.as_argument() != PAPERS[slot]}


PAPERS = {"recurrence": "dense", "decoder": "linear", "likelihood": "gaussian", "prior": None}
