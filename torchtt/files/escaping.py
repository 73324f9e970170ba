"""Keep text from running as a formula when a spreadsheet opens a CSV file."""

import pyarrow as pa
import pyarrow.compute as pc

# Text that already starts with apostrophes gains one more, so that `unguard` is an exact inverse.
_FORMULA = r"'*\s*[=+\-@]"


def guard(cells: pa.Array) -> pa.Array:
    """Put an apostrophe before each text that a spreadsheet would run. Signed numbers are harmless."""
    guarded = pc.replace_substring_regex(cells, f"^({_FORMULA})", r"'\1", max_replacements=1)
    return pc.if_else(pc.match_substring_regex(cells, r"^[+-]\d+(\.\d+)?$"), cells, guarded)


def unguard(cells: pa.Array) -> pa.Array:
    """Take away the apostrophes that `guard` adds."""
    if not pc.any(pc.starts_with(cells, "'")).as_py():
        return cells
    return pc.replace_substring_regex(cells, f"^'({_FORMULA})", r"\1", max_replacements=1)
