"""The built-in memories, by the names that checkpoints, configs and `compare` know them by."""

from tpc_lightning.baselines.attractor_model import PAM
from tpc_lightning.baselines.echo_state import EchoState
from tpc_lightning.baselines.hopfield import Hopfield
from tpc_lightning.baselines.kalman import Kalman
from tpc_lightning.baselines.rnn import RNN
from tpc_lightning.baselines.simple import CopyLast
from tpc_lightning.core.memory import Memory
from tpc_lightning.models.deep import DeepTPC
from tpc_lightning.models.maps.memory import MapTPC
from tpc_lightning.models.sparse.memory import SparseTPC
from tpc_lightning.models.tpc import TPC

MEMORIES: dict[str, type[Memory]] = {
    kind.__name__: kind for kind in (CopyLast, DeepTPC, EchoState, Hopfield, Kalman, MapTPC, PAM, RNN, SparseTPC, TPC)
}
