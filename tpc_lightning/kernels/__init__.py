"""Fast paths: faster equivalents of inference, of the scan, of many steps, and of whole passes.

Inference takes exactly the steps that are asked for: fewer, larger ones become unstable as training enlarges W_F.

Tests hold each kernel to the plain loop in float64. A kernel in float64 agrees to 1e-9. In float32, one frame's
inference is within 2e-5 and the change in the weights within 1e-3, both relative, unless the change is too small for
float32 weights to hold. The error of inference grows with W_F: it reached 2e-5 in a network whose `inference_rate` was
at 95% of the highest stable one, and 1e-4 beyond that, where a warning asks for a lower rate. The path `span` leaves
out what is below 1e-5 of the activities in float32, and 1e-13 in float64. On x86, kernels count numbers below 1e-38 as
zero in float32. The number of threads does not change a result beyond rounding.
"""
