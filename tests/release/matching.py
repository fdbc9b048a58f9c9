"""Setting a JSON document beside the one that 1.0.0 gave."""

import json
import math
from pathlib import Path

from tests.release.names import key_paths


def stored_json(name):
    return json.loads(Path(f"{name}.json").read_text("utf-8"))


def differences(old, new, rtol=0.0, path=""):
    """Where `new` lacks a key of `old`, or has another value. Keys and notes may be added."""
    if isinstance(old, dict) and isinstance(new, dict):
        lost = [f"{path}.{key} is gone" for key in old if key not in new]
        return lost + [
            each for key in old if key in new for each in differences(old[key], new[key], rtol, f"{path}.{key}")
        ]
    if path == ".notes":
        return [f"{note} is gone" for note in old if all(differences(note, each) for each in new)]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        pairs = enumerate(zip(old, new, strict=True))
        return [each for i, pair in pairs for each in differences(*pair, rtol, f"{path}[{i}]")]
    same = math.isclose(old, new, rel_tol=rtol) if isinstance(old, float) and isinstance(new, float) else old == new
    return [] if same else [f"{path} was {old!r}, and is {new!r}"]


def lost_keys(paths, document):
    """Those of `paths` that the document lacks. It need not have a note."""
    spared = set() if document.get("notes") else {"notes[].level", "notes[].topic", "notes[].text"}
    return sorted(set(paths) - key_paths(document) - spared)
