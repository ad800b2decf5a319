"""The built-in parts of a network, for settings that their short names cannot give, and the bases of your own."""

from .memory.parts.decoders import *  # noqa: F403
from .memory.parts.leaks import *  # noqa: F403
from .memory.parts.likelihoods import *  # noqa: F403
from .memory.parts.priors import *  # noqa: F403
from .memory.parts.recurrences import *  # noqa: F403
