"""A Griffe extension that lets docstrings written for `help` render as Markdown."""

import re
from typing import Any

import griffe


class ForTheSite(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is None:
            return
        # Examples become code blocks.
        text = re.sub(r"^>>> .*(?:\n.+)*", r"```pycon\n\g<0>\n```", obj.docstring.value, flags=re.M)
        # "lower, upper: ..." is one entry. After a plain space, Griffe would take the rest for a type.
        shared = re.compile(r"^    \w+(?:, \w+)+:", re.M)
        obj.docstring.value = shared.sub(lambda entry: entry[0].replace(", ", ",\N{NO-BREAK SPACE}"), text)
