"""Credit assignment: turning a chunk's errors into a signal or gradients for each learned part, by its name.

Under `step`, a part learns from the error after it and the activity before it at the same frame. Under `traces`, that
error meets a trace of the earlier activities. Under `bptt`, autograd carries it back through time.
"""

from collections.abc import Callable, Mapping

from tpc_lightning.base.errors import InputError, warn

from .chunks import Chunk
from .lesson import Lesson
from .memory import Memory
from .rule_choice import for_matrix
from .rules import Rule, rule_name
from .steps import Signal, Step
from .weights.learned import Gradients, Traces, Weights
from .weights.synapses import Synapses

Credit = Callable[[Chunk, Step], Mapping[str, Signal | Gradients]]


def local_credit(
    lesson: Lesson, traces: Mapping[str, Traces], chunk: Chunk, step: Step
) -> dict[str, Signal | Gradients]:
    """Return each part's own signal or, if it has eligibility traces, advance them and return its gradients."""
    if not step.signals:
        return {}
    return {
        name: traces[name].gradients(signal, len(chunk.times)) if name in traces else signal
        for name, signal in signals_by_name(lesson, step).items()
    }


def signals_by_name(lesson: Lesson, step: Step) -> dict[str, Signal]:
    """Return a step's signals by name, with the errors divided by their curvatures for rules that ask for it."""
    if len(step.names) != len(step.signals) or not step.signals:
        if len(step.signals) != len(lesson.learned) or not step.signals:
            raise InputError(
                f"{type(lesson.memory).__name__} has {len(lesson.learned)} Synapses, but its step_to gave "
                f"{len(step.signals)} signals; return one for each, in the order in which they were made."
            )
        return dict(zip(lesson.learned, step.signals, strict=True))
    named = dict(zip(step.names, step.signals, strict=True))
    for name, curvature in step.curvatures.items():
        if (own := lesson.for_matrix(name)) and own.rule.divides_by_curvature:
            named[name] = named[name]._replace(error=named[name].error / curvature)
    return named


def check_credit(memory: Memory, rule: Rule, credit: str) -> None:
    """Refuse a credit, or a rule, that a memory's parts cannot learn by."""
    traced = memory.new_traces() if credit == "traces" else {}
    if credit == "traces" and not traced:
        raise InputError(
            "credit traces needs units that each see only their own past, or every synapse would need a trace for "
            "every unit; use a TPC whose recurrence is leaky or diagonal, or set credit to step or bptt."
        )
    if credit == "bptt" and not memory.differentiable:
        raise InputError(
            f"{type(memory).__name__} takes steps of its own, which bptt cannot follow; set credit to step."
        )
    for name, part in memory.learned_parts().items():
        own = for_matrix(rule, 1.0, name)
        if not isinstance(part, Weights) or own is None or own[0].uses_gradients:
            continue
        label = rule_name(own[0]) or type(own[0]).__name__
        if credit == "bptt" or name in traced:
            subject = f"Under credit {credit}, {name}"
        elif isinstance(part, Synapses) or not part.learned_parameters():
            continue
        elif part.may_stay_fixed:
            warn(f"The {part.label} stay as they are under the rule {label}; to learn them, set rule to adam.")
            continue
        else:
            subject = f"The {part.label} at {name}"
        alone = "" if credit == "bptt" else f", or for that part alone to {{{name.partition('.')[0]}: adam}}"
        raise InputError(
            f"{subject} learns from a gradient, which the rule {label} cannot use; set rule to adam{alone}. "
            "A rule of your own needs update_from_gradient."
        )
