"""What all parts share: a short name for the built-in ones, and their arguments for a checkpoint."""

from typing import Any, ClassVar, TypeVar

from torch import nn

from tpc_lightning.base.errors import InputError, check_choice

P = TypeVar("P", bound="Part")


class Part:
    """The base of a network's exchangeable parts: its recurrence, decoder, likelihood and prior.

    Attributes:
        slot: The argument of `TPC` that takes it.
    """

    slot: ClassVar[str]
    #: For each slot, the built-in parts by their short names. A part enters by giving a `name` in its class statement.
    built_in: ClassVar[dict[str, dict[str, type["Part"]]]] = {}

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name:
            Part.built_in.setdefault(cls.slot, {})[name] = cls

    @classmethod
    def chosen(cls: type[P], given: object) -> P:
        """Return the part for this slot that a short name or an instance stands for."""
        if isinstance(given, cls):
            return given
        if isinstance(given, type | Part | nn.Module):
            got = f"the class {given.__name__}" if isinstance(given, type) else f"a {type(given).__name__}"
            raise InputError(f"{cls.slot} is {got}; give a short name, or an instance of {cls.__name__}.")
        names = Part.built_in[cls.slot]
        part = names[check_choice(cls.slot, given, names, ", or a class of your own that can be imported")]()
        assert isinstance(part, cls)
        return part

    @property
    def short_name(self) -> str | None:
        """The name of a built-in part. A subclass of one is the user's own, and has none."""
        return next((name for name, kind in Part.built_in[self.slot].items() if type(self) is kind), None)

    @property
    def label(self) -> str:
        """The part's name in messages."""
        given, settings = self.as_argument(), " and ".join(self.arguments())
        return type(given if isinstance(given, nn.Module) else self).__name__ + (settings and f" with {settings}")

    def arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments that differ from its defaults, as plain values, for a checkpoint."""
        return {}

    def as_argument(self) -> object:
        """Return the constructor argument, a name or an object, that rebuilds this part."""
        return self if self.arguments() or not self.short_name else self.short_name

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in self.arguments().items())})"
