"""Keeping a subclass from inheriting a method that holds only for its parent's mathematics."""


def is_outdated(kind: type, method: str, *bases: str) -> bool:
    """Tell whether a class inherits `method` from above an override of any of the `bases`, also one in a mixin."""
    own = next(at for at, one in enumerate(kind.__mro__) if method in vars(one))
    return any(name in vars(one) for one in kind.__mro__[:own] for name in bases)
