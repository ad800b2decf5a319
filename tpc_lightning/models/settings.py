"""Checks for settings of a tPC network that do not go together, or that have no effect."""

from typing import Any

from torch import nn

from tpc_lightning.base.errors import InputError, warn_idle
from tpc_lightning.layers.first_weights import GAIN
from tpc_lightning.layers.likelihoods import Gaussian
from tpc_lightning.layers.slots import Parts

from .inference_rate import USUAL


def check_combination(given: dict[str, Any], parts: Parts) -> None:
    """Refuse settings that do not go together. `given` is what `TPC.arguments` returns."""
    modules = [slot for slot in ("recurrence", "decoder") if isinstance(given.get(slot), nn.Module)]
    if given["hidden"]:
        refused = {
            "A network with hidden layers cannot learn from zeros; set init to auto or uniform.": given["init"]
            == "zeros",
            "context is for a single layer; set hidden to [], or use feedback in place of context.": given["context"]
            > 1,
            "This recurrence carries its own prediction on, so nothing would reach its state; set feedback to true, "
            "give controls, or give the recurrence carry inferred.": parts.recurrence.carry == "prediction"
            and not (given["feedback"] or given["controls"]),
            "An ensemble cannot share one module; leave members out, or use built-in parts.": given["members"]
            and modules,
            "inference_rate auto needs a known bound on the energy's curvature, which these parts lack; give a number, "
            "such as 0.01.": given["inference_rate"] == "auto" and not has_bounded_curvature(given, parts),
        } | _against_a_learned_covariance(given, parts, modules)
    else:
        fix = "set hidden, such as [128]"
        refused = {
            "init orthogonal and first_state cue are for hidden layers; set hidden, such as [480].": (
                given["init"] == "orthogonal" or given["first_state"] == "cue"
            ),
            f"feedback is for hidden layers; {fix}, or use context in its place.": given["feedback"],
            f"first_state inferred is for hidden layers; {fix}.": given["first_state"] == "inferred",
            f"A recurrence is for hidden layers; {fix}.": given["recurrence"] != "dense",
            f"A prior is for hidden layers; {fix}.": given["prior"],
            f"A module as the decoder is for hidden layers; {fix}.": modules,
        }
    for message, applies in refused.items():
        if applies:
            raise InputError(message)


def warn_of_idle_settings(given: dict[str, Any], parts: Parts) -> None:
    if given["gain"] != GAIN and given["init"] != "orthogonal":
        warn_idle("gain", "without init orthogonal")
    elif given["gain"] != GAIN and not parts.recurrence.uses_gain(len(given["hidden"])):
        is_module = isinstance(given["recurrence"], nn.Module)
        warn_idle("gain", "on a module" if is_module else "on a recurrence with time constants")
    if given["feedback_scale"] != 0.1 and (not given["feedback"] or parts.recurrence.reads_frames):
        where = "on a recurrence that reads the frame itself" if given["feedback"] else "without feedback"
        warn_idle("feedback_scale", where)
    usual: dict[str, Any] = {"inference_steps": [100], "inference_rate": [None, USUAL], "first_state": ["random"]}
    for name, values in usual.items():
        if not given["hidden"] and given[name] not in values:
            warn_idle(name, "on a single layer")
    if given["hidden"] and not given["inference_steps"] and given["inference_rate"] not in usual["inference_rate"]:
        warn_idle("inference_rate", "with no inference steps")


def _against_a_learned_covariance(given: dict[str, Any], parts: Parts, modules: list[str]) -> dict[str, Any]:
    """Map each refusal of a learned covariance to whether it applies.

    Its rule needs the energy's curvature and a known noise.
    """
    if not parts.recurrence.learns:
        return {}
    needs, otherwise = "A learned precision of dense needs", "or give dense a fixed precision."
    return {
        f"{needs} one hidden layer; give hidden one width, {otherwise}": len(given["hidden"]) > 1,
        f"{needs} a matrix as the decoder; set decoder to linear or affine, {otherwise}": modules,
        f"{needs} free hidden activity; leave prior out, {otherwise}": parts.prior,
        f"{needs} inference; raise inference_steps, {otherwise}": not given["inference_steps"],
        f"{needs} Gaussian noise; set likelihood to gaussian, {otherwise}": type(parts.likelihood) is not Gaussian,
        f"{needs} a known noise on the frames, as a learned one would take the whole error for its own; give gaussian "
        f"a number as its precision, {otherwise}": parts.likelihood.learns,
    }


def has_bounded_curvature(given: dict[str, Any], parts: Parts) -> bool:
    """Tell whether a stable rate of inference follows from the weights."""
    smooth_prior = parts.prior is not None and parts.prior.is_smooth
    has_module = isinstance(given.get("decoder"), nn.Module)
    return not has_module and parts.likelihood.largest_curvature() is not None and not smooth_prior
