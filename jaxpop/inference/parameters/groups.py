"""How a parameter differs between sites, cultures or other groups of rows."""

import re
from typing import NamedTuple

from jaxpop.errors import InputError

_WRITTEN = re.compile(r"(shared|separate|partial)\s*(?:\(\s*(.+?)\s*(,\s*cent(?:e)?red\s*)?\))?")


class Pooling(NamedTuple):
    """`kind` is shared, separate, partial or centred; `column` holds the groups."""

    kind: str = "shared"
    column: str = ""

    @classmethod
    def parse(cls, name: str, text: str) -> "Pooling":
        """Read the line `name = text` of `[fit.groups]`."""
        match = _WRITTEN.fullmatch(text.strip())
        if not match or (match[1] != "shared" and not match[2]) or (match[3] and match[1] != "partial"):
            raise InputError(
                f'groups.{name} = "{text}" cannot be read; write "shared", "separate(site)" or "partial(site)"',
                code="invalid-value",
            )
        return cls("centred" if match[3] else match[1], match[2] or "")
