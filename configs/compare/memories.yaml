# The rows of `compare`. Copy this file and pass it as --memories to change them.
# Each has a class, and may have its constructor's `arguments` and those of `memorize` and `recall`.
# It is left out if the data has more than its `most_frames`, or a frame more than its `most_values`.
copy the last frame: {class: CopyLast}
nearest neighbour: {class: Hopfield, arguments: {similarity: euclidean, separation: max}}
AHN d=2: {class: Hopfield, arguments: {separation: polynomial, degree: 2}}
MCAHN: {class: Hopfield}
whitened softmax: {class: Hopfield, arguments: {similarity: cosine, whitening: 30, beta: 200}}
whitened, context 8: {class: Hopfield, arguments: {similarity: cosine, whitening: 30, beta: 200, context: 8}}
tPC normalized: {class: TPC, memorize: {rule: normalized, lr: 1.0, epochs: 300000, batch_size: null}}
tPC exact: {class: TPC, memorize: {rule: exact}}
tPC exact, completing: {class: TPC, memorize: {rule: exact}, recall: {complete: true}}
tPC hidden 256:
  class: TPC
  arguments: {hidden: [256], activation: tanh, inference_steps: 50}
  memorize: {rule: normalized, lr: 0.5, epochs: 100}
tPC hidden 256, 256:
  class: TPC
  arguments: {hidden: [256, 256], activation: tanh, inference_steps: 50}
  memorize: {rule: normalized, lr: 0.5, epochs: 100}
tPC 2-layer: # as in files_two_layer
  class: TPC
  arguments: {hidden: auto, activation: tanh, init: orthogonal, first_state: cue, inference_steps: 5, inference_rate: auto}
  memorize: {rule: normalized, lr: 0.5, epochs: 1000, batch_size: 1, patience: 4, check_every: 25}
  most_frames: 1000
reservoir: # the same with no inference, so that W_H never changes
  class: TPC
  arguments: {hidden: auto, activation: tanh, init: orthogonal, first_state: cue, inference_steps: 0}
  memorize: {rule: normalized, lr: 0.5, epochs: 1000, batch_size: 1, patience: 4, check_every: 25}
  most_frames: 1000
tPC lateral: {class: TPC, memorize: {rule: lateral}}
sparse tPC: {class: SparseTPC, most_frames: 5000}
GRU:
  class: RNN
  arguments: {hidden: [256]}
  memorize: {rule: adam, lr: 0.003, epochs: 200, batch_size: null}
  most_frames: 1000
  most_values: 4096
echo state: {class: EchoState, arguments: {hidden: auto, input_scale: 0.01, gain: 0.99, clip: true}, most_frames: 1000}
Kalman: {class: Kalman, arguments: {hidden: auto}, memorize: {epochs: 10, batch_size: null}, most_frames: 100}
