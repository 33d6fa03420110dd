"""A program written against any release still finds the names, arguments, options and flags that it uses."""

import inspect
import itertools
import json
import random

import interface
import pytest

import jaxswarm as js
from jaxswarm.cli import app

RECORDS = sorted(interface.DATA.glob("interface-*.json"))


def test_the_first_record_is_there():
    assert interface.DATA / "interface-0.2.0.json" in RECORDS


@pytest.mark.parametrize("path", RECORDS, ids=lambda path: path.stem)
def test_a_release_s_promises_are_kept(path):
    record = json.loads(path.read_text("utf-8"))
    broken = [
        *interface.moved(record["homes"]),
        *interface.breaks(record["promises"], interface.describe()["promises"]),
    ]
    assert not broken, "\n".join(broken)


def test_a_record_reads_back_as_it_was_described():
    record = interface.describe()
    assert json.loads(interface.as_text(record)) == {"format": 1, **record}


@pytest.mark.parametrize(
    ("old", "new", "found"),
    [
        (lambda a, b=1: 0, lambda a, b=1, c=2, *rest, d=3, **more: 0, []),
        (lambda a, *, b, c=1: 0, lambda a=0, c=1, b=2: 0, []),
        (lambda a, /: 0, lambda renamed: 0, []),
        (lambda a, b=1: 0, lambda a: 0, ["b is gone"]),
        (lambda a: 0, lambda b: 0, ["a is gone", "b is new and has no default"]),
        (lambda a, b=1: 0, lambda a, c=0, b=1: 0, ["b is no longer argument 2"]),
        (lambda a, b=1: 0, lambda a, *, b=1: 0, ["b is no longer argument 2"]),
        (lambda a: 0, lambda a, /: 0, ["a can no longer be given by name"]),
        (lambda a=1: 0, lambda a=2: 0, ["the default of a was 1 and is 2"]),
        (lambda a=None: 0, lambda a: 0, ["a has lost its default"]),
        (lambda *a, **b: 0, lambda *c: 0, ["**keywords is gone"]),
    ],
)
def test_a_changed_signature_is_judged(old, new, found):
    assert list(interface.signature_breaks(interface.parameters(old), interface.parameters(new))) == found


def test_a_signature_that_passes_binds_every_old_call_as_before():
    """Python's own binding is the judge, on random pairs of signatures."""
    rng, Parameter = random.Random(0), inspect.Parameter
    kinds = [Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY]

    def draw():
        names = rng.sample("abc", rng.randint(1, 3))
        drawn = [Parameter(name, rng.choice(kinds), default=rng.choice([Parameter.empty, 1, 2])) for name in names]
        function = lambda: 0  # noqa: E731
        function.__signature__ = inspect.Signature(sorted(drawn, key=lambda p: (p.kind, p.default is not p.empty)))
        return function

    def bind(function, count, names):
        try:
            bound = inspect.signature(function).bind(*range(10, 10 + count), **{name: name for name in names})
        except TypeError:
            return {}
        bound.apply_defaults()
        return bound.arguments

    calls = [(count, names) for count in range(4) for size in range(4) for names in itertools.combinations("abc", size)]
    verdicts = []
    for old, new in ((draw(), draw()) for _ in range(400)):
        alike = all(bind(old, *call).items() <= bind(new, *call).items() for call in calls)
        assert alike == (not any(interface.signature_breaks(interface.parameters(old), interface.parameters(new))))
        verdicts.append(alike)
    assert set(verdicts) == {True, False}


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda patch: patch.delattr(js.Result, "table"), "jaxswarm.Result.table: gone"),
        (lambda patch: patch.setattr(js.Result, "best", lambda self: 0), "jaxswarm.Result.best: now has to be called"),
        (lambda patch: patch.setattr(js.parts, "__all__", ["Tree"]), "jaxswarm.parts.Ring: gone"),
        (lambda patch: patch.delitem(js.parts.Topology._named, "wheel"), "the name 'wheel' for Wheel: gone"),
        (lambda patch: patch.delitem(js.Algorithm._named, "peso"), "algorithm peso: gone"),
        (lambda patch: patch.delitem(interface.suites()["cec2006"], "g07"), "problem g07 in suite cec2006: gone"),
        (lambda patch: patch.setattr(app, "registered_commands", app.registered_commands[1:]), "command run: gone"),
    ],
)
def test_a_break_in_the_package_is_named(damage, message, monkeypatch):
    before = interface.describe()["promises"]
    damage(monkeypatch)
    assert message in interface.breaks(before, interface.describe()["promises"])


def test_a_lost_flag_and_a_lost_module_are_named():
    old, new = {"command run": ["P", "/", "*", "--seed=0", "-s=0"]}, {"command run": ["Q", "/", "*", "--seed=0"]}
    assert list(interface.breaks(old, new)) == ["command run: -s is gone"]
    homes = {"jaxswarm.solve": "jaxswarm.solver", "jaxswarm.State": "jaxswarm.lost", "jaxswarm.key": "jaxswarm.solver"}
    assert [message.split(":")[0] for message in interface.moved(homes)] == ["jaxswarm.State", "jaxswarm.key"]
