"""Reading a result's notes."""


def texts(found, level=None):
    """The notes of a result or of its JSON document as one text; with a `level`, only those."""
    notes = (found if isinstance(found, dict) else found.to_json())["notes"]
    return "\n".join(note["text"] for note in notes if level in (None, note["level"]))


def codes(found, level=None):
    """The codes of the notes of a result or of its JSON document; with a `level`, only those."""
    notes = (found if isinstance(found, dict) else found.to_json())["notes"]
    return {note["code"] for note in notes if level in (None, note["level"])}
