"""Describes the public interface, and tells how it breaks an earlier release's record.

At a release, `python tests/interface.py` writes the record of the importable jaxswarm to tests/data. In a record,
`homes` gives the module that defines each name. `promises` has a line for each thing that must stay: a list of
parameters as in a signature if it is called, or else null. A default of `...` must exist, but may change.
"""

import dataclasses
import importlib
import inspect
import json
import pkgutil
from pathlib import Path
from typing import NamedTuple

import typer.main

import jaxswarm as js
from jaxswarm.catalogue import suites
from jaxswarm.cli import app
from jaxswarm.parts.base import Part

DATA = Path(__file__).parent / "data"
FORMAT = 1
UNLISTED = (
    "jaxswarm.result.History",
    "jaxswarm.result.Front",
    "jaxswarm.study.statistics.describe",
    "jaxswarm.study.statistics.order",
)
# Their fields are promised, but not their constructors.
NEVER_BUILT_BY_HAND = ("Front", "History", "Result", "Results", "State")
TUNED = ("Memetic", "MemeticFront", "SQP")  # a better search may change their defaults
SPECIAL_METHODS = ("__call__", "__enter__", "__getitem__", "__iter__", "__len__")
JAX_PROTOCOL = ("tree_flatten", "tree_unflatten")
FOR_THE_ENGINE = (
    *("fits_surface", "judged_at", "made_for", "noise"),
    *("problem_fingerprint", "proposed_nan", "steps_in_turn"),
)


def public_names(module, path):
    """Yields (dotted name, object) for a module's `__all__`, or for what it defines if it has none."""
    defined = [name for name, thing in vars(module).items() if getattr(thing, "__module__", None) == module.__name__]
    for name in getattr(module, "__all__", [name for name in defined if not name.startswith("_")]):
        thing = getattr(module, name)
        yield f"{path}.{name}", thing
        if inspect.ismodule(thing):
            yield from public_names(thing, f"{path}.{name}")


def show(default):
    """A part shows only the options that differ from its own defaults, so that it may gain others."""
    if isinstance(default, Part):
        values = [(each, getattr(default, each.name)) for each in dataclasses.fields(default)]
        changed = [f"{each.name}={show(value)}" for each, value in values if value != each.default]
        return f"{type(default).__name__}({', '.join(changed)})"
    if default is dataclasses.MISSING:  # whose repr holds an address
        return "MISSING"
    if isinstance(default, tuple):
        return f"({', '.join(map(show, default))})"
    return default.__name__ if inspect.isroutine(default) else repr(default)


def parameters(function, show=show):
    listed = []
    for each in inspect.signature(function).parameters.values():
        if each.kind is each.KEYWORD_ONLY and not any(text.startswith("*") for text in listed):
            listed.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        listed.append(stars + each.name + ("" if each.default is each.empty else f"={show(each.default)}"))
        if each.kind is each.POSITIONAL_ONLY:
            listed = [text for text in listed if text != "/"] + ["/"]
    return [text for text in listed if text != "self"]


def members(cls):
    fields = [each.name for each in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    defined = [name for base in cls.__mro__ if base.__module__.startswith("jaxswarm") for name in vars(base)]
    for name in sorted({*fields, *defined}.difference(JAX_PROTOCOL, FOR_THE_ENGINE)):
        if not name.startswith("_") or name in SPECIAL_METHODS:
            is_method = name not in fields and callable(getattr(cls, name))
            yield name, parameters(getattr(cls, name)) if is_method else None


def words(cls):
    """Yields (option, word) for the options that take one of a few words."""
    for each in dataclasses.fields(cls):
        if isinstance(each.default, str) and inspect.isfunction(check := each.metadata.get("check")):
            for word in (each.default, *inspect.getclosurevars(check).nonlocals.get("others", ())):
                yield each.name, word


def class_promises(path, cls, public):
    if cls.__name__ in NEVER_BUILT_BY_HAND or issubclass(cls, Exception):
        yield path, None
    else:
        yield path, parameters(cls, (lambda default: "...") if cls.__name__ in TUNED else show)
    bases = [base for base in cls.__mro__[1:] if base in public or base.__module__ == "builtins"]
    yield from ((f"{path} is a {base.__name__}", None) for base in bases if base not in (object, js.parts.Tree))
    if issubclass(cls, tuple):
        yield f"{path} unpacks into {len(cls._fields)}", None
    if issubclass(cls, Part):
        yield from ((f"{path} takes {option}={word!r}", None) for option, word in words(cls))
    # One method's or part's own stages may change. Users build on the kinds, and on PSO.
    if not any(issubclass(base, Part) for base in bases) or cls is js.algorithms.PSO:
        yield from ((f"{path}.{name}", signature) for name, signature in members(cls))


def algorithm_options(name):
    """Its own options, and those of its parts that can be given directly because only one part has them."""
    algorithm = js.get_algorithm(name)
    own = [each.name for each in dataclasses.fields(algorithm)]
    parts = [part for slot in own if isinstance(part := getattr(algorithm, slot), Part)]
    offered = [each.name for part in parts for each in dataclasses.fields(part)]
    direct = [option for option in offered if offered.count(option) == 1 and option not in own]
    return ["*", *(f"{option}=..." for option in own + direct)]


def command_parameters(command):
    arguments, flags = [], []
    for each in command.params:
        default = "" if each.required else f"={each.default!r}"
        if each.param_type_name == "argument":
            arguments.append(each.name.upper() + default)
        else:
            manner = " (a switch)" if each.is_flag else " (repeats)" if each.multiple else ""
            flags += [flag + manner + default for flag in (*each.opts, *each.secondary_opts)]
    return [*arguments, "/", "*", *flags]


def describe():
    """The record of the jaxswarm that is imported."""
    names = dict(public_names(js, "jaxswarm")) | {path: pkgutil.resolve_name(path) for path in UNLISTED}
    classes = {thing for thing in names.values() if inspect.isclass(thing)}
    homes, promises = {}, {}
    for path, thing in names.items():
        if inspect.isclass(thing):
            promises.update(class_promises(path, thing, classes))
        else:
            promises[path] = parameters(thing) if callable(thing) else None
        if inspect.isclass(thing) or inspect.isfunction(thing):
            homes[path] = thing.__module__
    for kind in Part.__subclasses__():
        promises |= {f"the name {name!r} for {cls.__name__}": None for name, cls in kind._named.items()}
    promises |= {f"algorithm {name}": algorithm_options(name) for name in js.list_algorithms()}
    for suite, builders in suites().items():
        promises |= {f"problem {name} in suite {suite}": parameters(build) for name, build in builders.items()}
    for name, command in typer.main.get_command(app).commands.items():
        promises[f"command {name}"] = command_parameters(command)
    return {"homes": homes, "promises": promises}


class Parameter(NamedTuple):
    name: str
    position: int | None  # None if it cannot be given by position
    by_name: bool
    default: str | None


def parse(listed):
    parsed, position, by_name = [], 0, "/" not in listed
    for text in listed:
        name, _, default = text.partition("=")
        if name == "/":
            by_name = True
        elif name.startswith("*"):
            position = None
        else:
            parsed.append(Parameter(name, position, by_name, default or None))
            position = None if position is None else position + 1
    return parsed


def catch_alls(listed):
    return {"**keywords" if text.startswith("**") else "*arguments" for text in listed if text[0] == "*" != text}


def signature_breaks(old, new):
    """Yields each way in which a call that suits the old parameters may fail with the new, or mean something else."""
    unmatched = parse(new)
    for before in parse(old):
        key = "name" if before.by_name else "position"
        after = next((each for each in unmatched if getattr(each, key) == getattr(before, key)), None)
        if after is None:
            yield f"{before.name} is gone"
            continue
        unmatched.remove(after)
        if before.position not in (None, after.position):
            yield f"{before.name} is no longer argument {before.position + 1}"
        if before.by_name and not after.by_name:
            yield f"{before.name} can no longer be given by name"
        if before.default is not None and after.default is None:
            yield f"{before.name} has lost its default"
        elif before.default not in (None, "...", after.default):
            yield f"the default of {before.name} was {before.default} and is {after.default}"
    yield from (f"{each.name} is new and has no default" for each in unmatched if each.default is None)
    yield from (f"{each} is gone" for each in sorted(catch_alls(old) - catch_alls(new)))


def breaks(old, new):
    """Yields a sentence for each of the old promises that the new ones do not keep."""
    for thing, before in old.items():
        if thing not in new:
            yield f"{thing}: gone"
        elif (before is None) != (new[thing] is None):
            yield f"{thing}: {'now' if before is None else 'no longer'} has to be called"
        elif before is not None:
            yield from (f"{thing}: {how}" for how in signature_breaks(before, new[thing]))


def moved(homes):
    """Yields a sentence for each name that no longer imports from the module that defined it."""
    for path, home in homes.items():
        name = path.rpartition(".")[2]
        try:
            kept = getattr(importlib.import_module(home), name) is pkgutil.resolve_name(path)
        except (ImportError, AttributeError):
            kept = False
        if not kept:
            yield f"{path}: `from {home} import {name}` no longer gives it"


def as_text(record):
    """JSON with one entry to a line."""
    sections = [f'"format": {FORMAT}']
    for title, entries in record.items():
        lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        sections.append(f'"{title}": {{\n{lines}\n}}')
    return "{\n" + ",\n".join(sections) + "\n}\n"


if __name__ == "__main__":
    target = DATA / f"interface-{js.__version__}.json"
    if target.exists():
        raise SystemExit(f"{target} exists. Delete it first, and only if {js.__version__} is not yet released.")
    target.write_text(as_text(describe()), "utf-8")
    print(f"Wrote {target} from {Path(js.__file__).parent}")
