"""A copy of some weights, for a pass that may have to be made again."""

import copy
from collections.abc import Iterable

from torch import nn


class Snapshot:
    def __init__(self, parts: Iterable[nn.Module]) -> None:
        self._saved = [(part, copy.deepcopy(part.state_dict())) for part in parts]

    def restore(self) -> None:
        """Put the saved weights back, in place if a part has kept its form, as a twin memory may share its tensors."""
        for part, saved in self._saved:
            own = dict(part.named_parameters()) | dict(part.named_buffers())
            same_shapes = all(name in own and own[name].shape == tensor.shape for name, tensor in saved.items())
            if same_shapes and saved.keys() == part.state_dict().keys():
                for name, tensor in saved.items():
                    own[name].copy_(tensor)
            else:
                part.load_state_dict(saved)
