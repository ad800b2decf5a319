"""Memorize a clip, and replay it from a first frame that has a third of its pixels missing.

python examples/own_video.py walk.mp4
"""

import sys

import tpc_lightning as tpc

clip = tpc.read_sequence(sys.argv[1], resolution=64)
memory = tpc.TPC(clip.shape[1:])
tpc.memorize(memory, clip, rule="exact")
tpc.save(memory, "clip.ckpt")

result = tpc.recall(tpc.load("clip.ckpt"), clip, mask=1 / 3, complete=True, snap="uint8")
result.save("recalled.gif")
print(f"{len(clip)} frames, offline MSE {result.mse:.1e}")
