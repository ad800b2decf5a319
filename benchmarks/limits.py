"""What the machine can do at best, and how much of that an epoch uses."""

import numpy as np
import torch

from .timing import DEVICE, seconds

# The directions that a span takes for one frame of these cases are 9 to 11.
_DIRECTIONS, _STEPS = 10, 100
# Vector instructions that go to the units which multiply, for one number.
_ADAM, _TANH_STEP = 12, 16


class Limits:
    def __init__(self) -> None:
        self.multiplications = _peak_flops() / 2
        self.threads = torch.get_num_threads() if DEVICE.type == "cpu" else 1
        self.cache_bandwidth = _cache_bandwidth()

    def __str__(self) -> str:
        return (
            f"Measured peaks: {2 * self.multiplications / 1e9:,.0f} GFLOP/s in a matrix product, and "
            f"{self.cache_bandwidth / 1e9:.0f} GB/s for one CPU thread that reads 4 MB again and again."
        )

    def share(self, shape: tuple[int, int, int], width: int, members: int | None, rule: str, epoch: float) -> str:
        """The work that the kernel cannot do without, over the machine's peak for it."""
        batch, frames, pixels = shape
        if not width:
            return f"{_ADAM * pixels**2 * (frames - 1) / epoch / self.multiplications:.0%} of arithmetic"
        if DEVICE.type != "cpu":
            return f"{epoch / frames / _STEPS * 1e6:.1f} microseconds a step"
        readout, recurrent, adam = pixels * width, width**2, rule == "adam"
        if batch == 1 and width > 32:  # each product reads W_F, and an update reads and writes all that it changes
            numbers = (1 + _DIRECTIONS) * readout + recurrent + (6 if adam else 2) * (readout + recurrent)
            return f"{4 * numbers * frames / epoch / self.cache_bandwidth:.0%} of one thread's reading"
        gram = readout * width / 2 + batch * (_STEPS if width <= 32 else _DIRECTIONS) * recurrent
        steps = batch * _STEPS * width * (_TANH_STEP + (0 if width <= 32 else 3 * _DIRECTIONS))
        work = gram + steps + batch * (4 * readout + 2 * recurrent) + adam * _ADAM * (readout + recurrent)
        share = work * frames * (members or 1) / epoch / self.multiplications
        alone = batch == 1 and not members
        return f"{share * self.threads:.0%} of one thread's arithmetic" if alone else f"{share:.0%} of arithmetic"


def _peak_flops() -> float:
    size = 2048 if DEVICE.type == "cpu" else 8192
    matrix = torch.rand(size, size, device=DEVICE)
    products = [lambda: matrix @ matrix]
    if DEVICE.type == "cpu" and torch.backends.mkldnn.is_available():
        packed = matrix.to_mkldnn()
        products.append(lambda: torch.nn.functional.linear(packed, packed))
    return 2 * size**3 / min(seconds(product) for product in products for _ in range(30))


def _cache_bandwidth() -> float:
    """On an array of the size of a hidden layer's weights, which only the last cache holds."""
    numbers = np.random.default_rng(0).random(2**20, np.float32)
    return numbers.nbytes / min(seconds(numbers.max) for _ in range(2000))
