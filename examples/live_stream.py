"""A stream that learns a rhythm as it arrives, rides out a dropout, and flags the moment when the rhythm changes."""

import math
import random
from collections.abc import Iterator

import tpc_lightning as tpc

CHANGE = 600


def sensor() -> Iterator[list[float] | None]:
    """Two noisy channels of an oscillation that suddenly speeds up. For five frames, nothing arrives."""
    noise, phase = random.Random(0), 0.0
    for time in range(1000):
        phase += 0.3 if time < CHANGE else 0.5
        values = [wave(phase) + noise.gauss(0, 0.01) for wave in (math.sin, math.cos)]
        yield None if 400 <= time < 405 else values


stream = tpc.Stream(tpc.TPC((2,)), rule="normalized", lr=0.2)
usual, flagged = 1.0, []
for time, frame in enumerate(sensor()):
    surprise = float(stream.step(frame).surprise)
    if math.isnan(surprise):  # the first frame, or one that did not arrive
        continue
    if surprise > 20 * usual:
        flagged.append(time)
        print(f"Frame {time} is {surprise / usual:.0f} times as surprising as usual.")
    usual += 0.05 * (surprise - usual)

print("The next three frames should be", stream.forecast(3).numpy().round(2).tolist())
