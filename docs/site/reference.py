"""The pages of the API reference, as mkdocstrings directives. The source is read, not imported."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe


def public_modules(module: griffe.Module, path: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yields each public module's dotted name, and its public classes and functions by name."""
    defined = [name for name, member in module.members.items() if not member.is_alias and name[0] != "_"]
    members = {str(name): module[str(name)] for name in module.exports or defined}
    yield path, {name: member for name, member in members.items() if member.is_class or member.is_function}
    for name, member in members.items():
        if member.is_module:
            yield from public_modules(member, f"{path}.{name}")


def shown_members(cls: griffe.Class) -> list[str]:
    """The kinds of part and PSO are there to build on. Of any other part or algorithm, only the options are public."""
    options_only = any(base.name == "Part" for base in cls.mro()[1:]) and cls.name != "PSO"
    names = [name for name, member in cls.members.items() if member.is_attribute or not options_only]
    return [name for name in names if name in ("__call__", "__getitem__") or not name.startswith(("_", "tree_"))]


def directive(path: str, **options: Any) -> str:
    return f"::: {path}\n    options: {json.dumps(options)}\n\n"


def reference_pages(root: Path) -> dict[str, str]:
    """Markdown by module."""
    pages = {}
    for path, members in public_modules(griffe.load("jaxswarm", search_paths=[root]), "jaxswarm"):
        pages[path] = f"# {path}\n\n" + directive(path, members=False, show_root_toc_entry=False)
        for name, member in members.items():
            shown = shown_members(member) if member.is_class else []
            pages[path] += directive(f"{path}.{name}", show_root_heading=True, members=shown)
    return pages
