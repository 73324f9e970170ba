"""A Griffe extension that shows a docstring's ``Example:`` section as code."""

import re
from typing import Any

import griffe


class ExampleSections(griffe.Extension):
    """Griffe reads doctests only under the plural heading, and would render the others as nested quotations."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)
