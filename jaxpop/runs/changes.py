"""What options and keyword arguments change in a run, sorted by kind."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Self

from jaxpop.errors import InputError
from jaxpop.io.source import as_keys
from jaxpop.models import Model
from jaxpop.models.parameters import parameter_of
from jaxpop.runs.bundled import SOURCES
from jaxpop.runs.schema import Run

_OF_THE_OLD_FILE = ("file", "url", "sha256", "frame", "credit", "simulated")


@dataclass(frozen=True)
class Changes:
    """Changes to a run.

    Attributes:
        model: Another model, or None.
        options: The model's options.
        parameters: Values and priors.
        by_name: All that was given by its bare name or dotted path, as `--set` does. Its kind depends on the model.
    """

    model: Any
    options: dict[str, Any]
    parameters: dict[str, Any]
    by_name: dict[str, Any]

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """From keyword arguments, among which None means that nothing was given."""
        by_name = {key: value for key, value in given.items() if value is not None}
        for table in ("parameters", "options"):
            if not hasattr(by_name.get(table, {}), "keys"):
                raise InputError(f"{table} must be a table of names and values; set each by its own name")
        model = by_name.pop("model", None)
        return cls(
            model=str(model) if isinstance(model, Path) else model,
            options=dict(by_name.pop("options", {})),
            parameters=dict(by_name.pop("parameters", {})),
            by_name=by_name,
        )

    @property
    def sources(self) -> frozenset[str]:
        """The sections with files that are changed."""
        return frozenset({*SOURCES, "tables"} & {key.split(".")[0] for key in self.by_name})

    def with_options_of(self, kind: type[Model]) -> Self:
        """The same changes, with the names that are this model's options moved to `options`."""
        names = {option.name for option in fields(kind)}
        options = {key: value for key, value in self.by_name.items() if key in names}
        others = {key: value for key, value in self.by_name.items() if key not in names}
        return replace(self, options=self.options | options, by_name=others)

    def written_into(self, keys: dict[str, Any], model: Model, settings: Mapping[str, str]) -> dict[str, Any]:
        """Put the changes that are settings into a run's `keys`, and return those that are parameters.

        Args:
            keys: The run file's.
            model: Its parameters' names come before those of any setting.
            settings: The command's own keys, each with the table that it is in.
        """
        parameters, declared = dict(self.parameters), model.parameters()
        for key, value in self.by_name.items():
            head = key.split(".")[0]
            if parameter_of(key) in declared:
                parameters[key] = value
            elif key == "tables" and hasattr(value, "items"):
                keys[key] = _changed_tables(keys.get(key, {}), value)
            elif key in SOURCES:
                keys[key] = changed_source(keys.get(key, {}), value)
            elif head in settings:
                put(keys, f"{settings[head]}.{key}", value)
            elif head in Run.model_fields:
                put(keys, key, value)
            else:
                parameters[key] = value  # a fit's own parameter, or a mistake that is reported with all known names
        return parameters


def _changed_tables(tables: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are given come first."""
    changed = {name: changed_source(tables.get(name, {}), data) for name, data in given.items()}
    return changed | {name: keys for name, keys in tables.items() if name not in changed}


def changed_source(keys: Mapping[str, Any], data: Any) -> dict[str, Any]:
    """A source with other data. How it is read stays; what was said of the old file goes."""
    return {key: value for key, value in keys.items() if key not in _OF_THE_OLD_FILE} | as_keys(data)


def put(keys: dict[str, Any], path: str, value: Any) -> None:
    """Set a key by its dotted path. Paths have at most three parts, so that a column's name may hold dots."""
    *tables, last = path.split(".", 3 if path.startswith(("tables.", "scenarios.")) else 2)
    for name in tables:
        if not isinstance(keys.setdefault(name, {}), dict):
            raise InputError(f"{path} cannot be set, since {name} is not a table; set {name} itself")
        keys = keys[name]
    if tables[:1] == ["tables"] and last == "file":
        for key in _OF_THE_OLD_FILE:
            keys.pop(key, None)
    keys[last] = (
        keys.get(last, {}) | value if isinstance(value, dict) and isinstance(keys.get(last, {}), dict) else value
    )
