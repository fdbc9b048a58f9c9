"""Where jaxpop keeps files, and how it writes them without ever leaving half of one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from platformdirs import user_cache_path

from jaxpop.errors import InputError


def cache_folder() -> Path:
    """JAXPOP_CACHE_DIR, or else jaxpop's place in the user's own cache folder."""
    return Path(os.environ.get("JAXPOP_CACHE_DIR") or user_cache_path("jaxpop"))


@contextmanager
def writing(path: Path, replace: bool = True) -> Iterator[Path]:
    """A scratch path that becomes `path` once it is whole and on disk. After a failure, `path` is untouched.

    Without `replace`, of several processes that write at once the first wins.
    """
    scratch = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            if replace:
                scratch.replace(path)
            else:
                _link(scratch, path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise InputError(
            f"cannot write {path}: {reason}; free some space or choose another folder", code="cannot-write"
        ) from None


def _link(scratch: Path, path: Path) -> None:
    try:
        path.hardlink_to(scratch)
    except OSError:  # it is there by now, or this file system has no links
        if not path.exists():
            scratch.replace(path)


def refuse_to_overwrite(path: Path) -> None:
    """Raise if something is at `path` already."""
    if path.exists():
        raise InputError(
            f"{path} exists already; choose another place, or overwrite it with --force", code="file-exists"
        )
