"""The names under which families of functions are stored. A file holds such a name, and never code."""

from __future__ import annotations

_FAMILIES: dict[str, type] = {}
_NAMES: dict[tuple[str, str], str] = {}


class UnknownFamilyError(ValueError):
    """A stored name belongs to no class that has been imported."""


def _identity(family: type) -> tuple[str, str]:
    # Not the class itself, since a notebook that runs a cell again makes a new class of the same name.
    return family.__module__, family.__qualname__


def register(family: type, name: str) -> None:
    """Make a class storable. The latest class of a name wins, except that the package's own names stay its own."""
    _NAMES[_identity(family)] = name
    holder = _FAMILIES.get(name)
    if holder is None or not holder.__module__.startswith("torchtt.") or _identity(holder) == _identity(family):
        _FAMILIES[name] = family


def name_of(family: type) -> str:
    """The name under which a class is stored."""
    name = _NAMES[_identity(family)]
    if _identity(_FAMILIES[name]) != _identity(family):
        raise ValueError(
            f"cannot store the basis {name}: {_FAMILIES[name].__module__} has another class of that name; "
            f'give yours its own, as in class {family.__name__}(..., name="my.{name}")'
        )
    return name


def family_named(name: str) -> type:
    """The class that is stored under a name."""
    if name not in _FAMILIES:
        raise UnknownFamilyError(f"no basis or leaf is called {name!r}; import the module that defines it first")
    return _FAMILIES[name]
