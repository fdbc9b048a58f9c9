"""Reading the public names from whichever release is installed, as a user could."""

import dataclasses
import inspect
import re
from typing import Literal, get_args, get_origin, get_type_hints
from unittest import mock

import jaxpop
import jaxpop.cli
from tests.release.cases import call

BUILT_IN = "Leslie", "DegreeDay", "Recovery", "Dispersal", "Community", "Matrix"
RESULT_MEMBERS = "answer", "converged", "summary", "tables", "draws", "plot", "to_json", "save", "to_arviz"


def arguments(function):
    """Each argument as `name: kind`, and ` = default` if it has one. Only a plain default is spelled out."""

    def default(value):
        plain = value is None or isinstance(value, str | int | float | tuple)
        return "" if value is inspect.Parameter.empty else f" = {repr(value) if plain else '...'}"

    return [
        f"{each.name}: {each.kind.name.lower()}{default(each.default)}"
        for each in inspect.signature(function).parameters.values()
    ]


def python_names():
    """The arguments of each public function, class and method; None for a name that is not called."""
    found = {"jaxpop.cli.main": arguments(jaxpop.cli.main)}
    for module in (jaxpop, jaxpop.models, jaxpop.analysis, jaxpop.engine):
        for name in module.__all__:
            each, path = getattr(module, name), f"{module.__name__}.{name}"
            inherited = each in (jaxpop.InputError, jaxpop.Result)
            found[path] = arguments(each) if callable(each) and not inherited else None
            for member in _members(each):
                value = getattr(each, member, None)
                is_method = inspect.isfunction(value) or inspect.ismethod(value)
                found[f"{path}.{member}"] = arguments(value) if is_method else None
    return found


def _members(kind):
    """A built-in model's are those of the contract, and its options."""
    if kind is jaxpop.Result:
        return [name for name in RESULT_MEMBERS if hasattr(kind, name)]
    if not isinstance(kind, type) or kind is jaxpop.InputError:
        return []
    options = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    declared = jaxpop.models.Model if issubclass(kind, jaxpop.models.Model) else kind
    return sorted({name for name in dir(declared) if name[0] != "_" and name not in dir(tuple)} | set(options))


def abstract_members():
    """What a user's subclass has to define."""
    kinds = jaxpop.models.Model, jaxpop.models.Metric, getattr(jaxpop, "Family", None)
    return {kind.__name__: sorted(kind.__abstractmethods__) for kind in kinds if kind}


def model_names():
    """The parameters, metrics and responses of the built-in models, under each choice of each option."""
    found = {}
    for kind in (getattr(jaxpop.models, name) for name in BUILT_IN if hasattr(jaxpop.models, name)):
        hints = {field.name: get_type_hints(kind)[field.name] for field in dataclasses.fields(kind)}
        choices = [
            (name, each) for name, hint in hints.items() if get_origin(hint) is Literal for each in get_args(hint)
        ]
        models = {f"({name}={each!r})": kind(**{name: each}) for name, each in choices}
        for options, model in ({"()": kind()} | models).items():
            parts = ("parameters", "metrics", "responses", "totals")
            found[kind.__name__ + options] = {part: list(getattr(model, part)()) for part in parts}
    return found


def _help(command):
    """The first line of each entry, on a terminal so wide that none has a second."""
    with mock.patch.dict("os.environ", COLUMNS="1000"):
        status, out, err = call(f"{command} --help")
    assert status == 0, err
    return re.findall(r"^[│|] (?:\*? +)?(\S.*?) *[│|]$", re.sub(r"\x1b\[[\d;]*m", "", out), re.M)


def command_line():
    """Each command's positional arguments and flags, with the choices of those that have any."""
    found = {}
    for command in (line.split()[0] for line in _help("") if line[0] != "-"):
        found[command] = {"positional": [], "flags": {}}
        for line in _help(command):
            name, *rest = line.split("  ")[0].split()
            listed = re.search(r"\[choices: (.*?)\]", line)
            choices = listed[1].split(", ") if listed else []
            if name[0] != "-":
                found[command]["positional"].append(choices)
                continue
            value = next((word for word in rest if word.isupper()), "")
            takes = "values" if value.endswith("...") else "value" if value else "nothing"
            for flag in (word for word in (name, *rest) if word[0] == "-"):
                found[command]["flags"][flag] = {"takes": takes, "choices": choices}
    return found


def key_paths(value, path=""):
    """Every key of a JSON document, such as `parameters.A.mean` or `notes[].text`."""
    if isinstance(value, dict):
        keys = {f"{path}.{key}".removeprefix("."): each for key, each in value.items()}
        return set(keys).union(*(key_paths(each, key) for key, each in keys.items()))
    return set().union(*(key_paths(each, f"{path}[]") for each in value)) if isinstance(value, list) else set()
