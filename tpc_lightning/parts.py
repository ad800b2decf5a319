"""The built-in parts of a network, for settings that their short names cannot give, and the bases of your own."""

from .layers.decoders import *  # noqa: F403
from .layers.dense import *  # noqa: F403
from .layers.gated import *  # noqa: F403
from .layers.layer import *  # noqa: F403
from .layers.leaky import *  # noqa: F403
from .layers.likelihoods import *  # noqa: F403
from .layers.patches import *  # noqa: F403
from .layers.priors import *  # noqa: F403
