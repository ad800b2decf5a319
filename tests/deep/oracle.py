"""A deep network written out frame by frame, with autograd for every gradient and a trace at each synapse."""

import torch
from torch.nn.functional import layer_norm


def norm(z):
    return layer_norm(z, z.shape[-1:])


def affine(part, a):
    return a @ part.weight.T + part.bias + part.offset


def moved(layer, above, before):
    keep, add = layer.gates(*affine(layer.entry, norm(above)).split(layer.width, -1))
    return keep * before + add, keep


def down(network, inputs, before, errors):
    """One sweep. Returns the output, and from the frame upwards each layer's input, state and activity."""
    z, passed = affine(network.inputs, inputs), []
    for layer, past, error in reversed(list(zip(network.layers, before, errors, strict=True))):
        above, (state, _) = z, moved(layer, z, past)
        z = layer.predict(above, norm(above), state) + error
        passed.insert(0, (above, state, z))
    return affine(network.readout, norm(z)), passed


def nll(network, frame, output, known):
    likelihood = network.likelihood
    return likelihood.energy(frame[None], likelihood.by_value(output[None]))[0][known].sum()


def energy(network, inputs, before, errors, frame, known):
    return nll(network, frame, down(network, inputs, before, errors)[0], known) + sum(e @ e for e in errors) / 2


def infer(network, *evidence):
    """Return the errors before the last step and after it, as learning takes it, and after it with any halving."""
    inputs, before, frame, known = evidence
    errors, rate = [torch.zeros(network.width, dtype=torch.float64) for _ in before], network.inference_rate
    for _ in range(network.inference_steps):
        earlier = [e.detach().requires_grad_() for e in errors]
        now = energy(network, inputs, before, earlier, frame, known)
        grads = torch.autograd.grad(now, earlier, materialize_grads=True)
        errors = learned = [(e - rate * g).detach() for e, g in zip(earlier, grads, strict=True)]
        while energy(network, inputs, before, errors, frame, known) > now + 1e-13:
            rate /= 2
            errors = [(e - rate * g).detach() for e, g in zip(earlier, grads, strict=True)]
    return [e.detach() for e in earlier], learned, errors


def run(network, frames, credit="traces", controls=None, warmup=0):
    """Go through one sequence. Returns the gradients by parameter, the predictions, and the inferred activities."""
    named = {name: one.requires_grad_() for name, one in network.named_parameters()}
    sums, predictions, activities = {name: torch.zeros_like(one) for name, one in named.items()}, [], []
    zeros = [torch.zeros(network.width, dtype=torch.float64) for _ in network.layers]
    before, recent = zeros, [torch.zeros_like(frames[0])] * network.context
    traces = [[torch.zeros_like(one.entry.weight), torch.zeros_like(one.entry.bias)] for one in network.layers]

    def add(loss):
        for name, grad in zip(
            named,
            torch.autograd.grad(loss, list(named.values()), materialize_grads=True, retain_graph=True),
            strict=True,
        ):
            sums[name] += grad

    for time, given in enumerate(frames):
        known, frame = ~given.isnan(), given.nan_to_num()
        inputs = torch.cat([torch.cat(recent) * network.input_scale, *([] if controls is None else [controls[time]])])
        output, first = down(network, inputs, before, zeros)
        predictions.append(network.likelihood.mean(network.likelihood.by_value(output[None]))[0].detach())
        recent = [frame.where(known, predictions[-1]), *recent[:-1]]
        if credit == "bptt":
            add(nll(network, frame, output, known) * (time >= warmup))
            before = [state for _, state, _ in first]
            continue
        earlier, learned, settled = infer(network, inputs, before, frame, known)
        activities.append([z.detach() for *_, z in down(network, inputs, before, settled)[1]])
        _, last = down(network, inputs, before, earlier)
        if time >= warmup:
            add(nll(network, frame, affine(network.readout, norm(last[0][2].detach())), known))
        for level, layer in enumerate(network.layers if time >= warmup else []):
            above = last[level][0] if level == len(before) - 1 else last[level][0].detach()
            past = before[level].clone().requires_grad_()
            prediction = layer.predict(above, norm(above), moved(layer, above, past)[0])
            own = ((prediction + learned[level]).detach() - prediction).square().sum() / 2
            add(own)
            if credit == "traces":
                reaching = torch.autograd.grad(own, past)[0].repeat(len(layer.entry.bias) // layer.width)
                sums[f"layers.{level}.entry.weight"] += reaching[:, None] * traces[level][0]
                sums[f"layers.{level}.entry.bias"] += reaching * traces[level][1]
        for level, layer in enumerate(network.layers):
            state, keep = moved(layer, first[level][0].detach(), before[level])
            by_weight, by_bias = torch.autograd.grad(state.sum(), [layer.entry.weight, layer.entry.bias])
            keep = keep.detach().repeat(len(by_bias) // layer.width)
            traces[level] = [keep[:, None] * traces[level][0] + by_weight, keep * traces[level][1] + by_bias]
        before = [state.detach() for _, state, _ in first]
    return sums, torch.stack(predictions), [torch.stack(one) for one in zip(*activities, strict=True)]
