"""Replace a file in one step, so that a failed write leaves the earlier file whole."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that becomes `path` when the block ends without an error.

    The temporary file lies in the same folder and has the same last extension. The result has the
    earlier file's permissions, or the usual ones if it is new. A symbolic link is followed. A device
    or a pipe cannot be replaced, so its own path is yielded.
    """
    given = Path(path)
    if given.is_dir():
        raise IsADirectoryError(f"Cannot write {given}: it is a folder. Give the name of a file.")
    if given.exists() and not given.is_file():
        yield given
        return
    target = Path(os.path.realpath(given))
    temporary = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(6)}{target.suffix[:16]}")
    try:
        temporary.touch(exist_ok=False)
    except (FileNotFoundError, NotADirectoryError):
        raise FileNotFoundError(
            f"Cannot write {given}: the folder {target.parent} does not exist. Create it first."
        ) from None
    except PermissionError:
        raise PermissionError(
            f"Cannot write {given}: no permission to write in {target.parent}. Choose another folder."
        ) from None
    try:
        # Some writers swap in a private file of their own, so the mode is set again afterwards.
        mode = (target if target.exists() else temporary).stat().st_mode & 0o777
        temporary.chmod(0o600)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.chmod(mode)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
