"""Every public name can be used from ``help()`` alone: it has a docstring that describes each argument."""

import ast
import dataclasses
import functools
import inspect
import re
import textwrap

import griffe
import pytest

from docs.site.hooks import public_names

PUBLIC = {f"{module}.{name}": value for module, members in public_names().items() for name, value in members.items()}
DESCRIBING_SECTIONS = ("parameters", "other parameters", "attributes")


def is_ours(value):
    return (getattr(value, "__module__", None) or "").startswith("torchtt")


def described_names(docstring):
    sections = griffe.Docstring(inspect.cleandoc(docstring or "")).parse("google", warnings=False)
    entries = [entry for section in sections if section.kind.value in DESCRIBING_SECTIONS for entry in section.value]
    return {entry.name.lstrip("*") for entry in entries}


def fields_with_docstrings(cls):
    body = ast.parse(textwrap.dedent(inspect.getsource(cls))).body[0].body
    pairs = zip(body, body[1:], strict=False)
    return {
        field.target.id for field, after in pairs if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr)
    }


def arguments(function):
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls") and name[0] != "_"]


def faults_of_function(path, function, docstring):
    if not docstring:
        return [f"{path} has no docstring"]
    faults = [
        f"{path} does not describe {name}" for name in arguments(function) if name not in described_names(docstring)
    ]
    if re.search(r":(class|func|meth|attr):`", docstring):
        faults.append(f"{path} has a Sphinx role, which the reference would show as it is")
    return faults


def faults_of_constructor(path, cls):
    own_docstring = cls.__dict__.get("__doc__")
    # A dataclass or named tuple without a docstring is given its signature as one.
    if not own_docstring or own_docstring.startswith(f"{cls.__name__}("):
        return [f"{path} has no docstring"]
    faults = faults_of_function(path, lambda: None, own_docstring)
    is_record = dataclasses.is_dataclass(cls) or hasattr(cls, "_fields")
    if not is_record and not is_ours(cls.__init__):
        return faults
    described = set()
    for base in filter(is_ours, cls.__mro__):
        if base is cls or is_record or "__init__" not in cls.__dict__:
            described |= described_names(base.__doc__) | described_names(base.__init__.__doc__)
        if is_record:
            described |= fields_with_docstrings(base)
    return faults + [f"{path} does not describe {name}" for name in arguments(cls) if name not in described]


def function_behind(member):
    if isinstance(member, property):
        return member.fget
    if isinstance(member, functools.cached_property):
        return member.func
    return getattr(member, "__func__", member)


def faults_of_class(path, cls):
    faults = faults_of_constructor(path, cls)
    for name in dir(cls):
        function = function_behind(inspect.getattr_static(cls, name))
        if name.startswith("_") or not (inspect.isfunction(function) and is_ours(function)):
            continue
        versions = [function_behind(vars(base)[name]) for base in cls.__mro__ if name in vars(base)]
        if not all(map(is_ours, versions)) and name != "forward":
            continue  # a hook of torch, Lightning or scikit-learn, which their manuals describe
        docstring = next((version.__doc__ for version in versions if is_ours(version) and version.__doc__), None)
        faults += faults_of_function(function.__qualname__, function, docstring)
    return faults


def faults_of(path, value):
    if inspect.isclass(value):
        return faults_of_class(path, value)
    return faults_of_function(path, value, value.__doc__)


@pytest.mark.parametrize("path", PUBLIC)
def test_a_public_name_is_documented(path):
    faults = faults_of(path, PUBLIC[path])
    assert not faults, "\n".join(faults)


def test_the_check_finds_what_is_missing():
    class Sample:
        """A class.

        Args:
            size: It is described.
        """

        def __init__(self, size, colour): ...

        def bare(self): ...

        def vague(self, x):
            """It mentions x in passing."""

    for value in (Sample, Sample.__init__, Sample.bare, Sample.vague):
        value.__module__ = "torchtt.sample"
    faults = [fault.rpartition(".")[2] for fault in faults_of("Sample", Sample)]
    assert faults == ["Sample does not describe colour", "bare has no docstring", "vague does not describe x"]


def test_every_released_module_of_the_manual_is_in_the_reference():
    modules = ["bases", "models", "learn", "tabular", "lightning", "plots", "problems"]
    assert {f"torchtt.{module}" for module in modules} <= set(public_names())
