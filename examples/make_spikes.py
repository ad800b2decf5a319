"""Make up ten minutes of head-direction cells: spikes.csv has each spike, and head.csv the head's angle."""

import numpy as np

SECONDS, STEP, CELLS, CAMERA_RATE = 600, 0.001, 24, 30

random = np.random.default_rng(1)
times = np.arange(0, SECONDS, STEP)
turning = np.interp(times, np.arange(0, SECONDS, 0.5), random.normal(0, 1.5, 2 * SECONDS))  # radians a second
angle = (STEP * turning).cumsum() % (2 * np.pi)

spikes = []
for cell, preferred in enumerate(random.uniform(0, 2 * np.pi, CELLS)):
    rate = 0.5 + 15 * np.exp(3 * np.cos(angle - preferred) - 3)
    spikes += [(cell, time) for time in times[random.random(len(times)) < STEP * rate]]
np.savetxt(
    "spikes.csv", sorted(spikes, key=lambda spike: spike[1]), ["%d", "%.3f"], ",", header="neuron,time", comments=""
)

seen = np.arange(2, SECONDS, 1 / CAMERA_RATE)  # the camera starts late, and has a clock of its own
degrees = np.degrees(angle[times.searchsorted(seen)])
np.savetxt("head.csv", np.c_[seen, degrees], "%.4f", ",", header="time,angle", comments="")
print(f"wrote spikes.csv, with {len(spikes):,} spikes, and head.csv")
