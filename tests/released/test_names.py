"""A program that was written for a release keeps working."""

import json

import pytest

from tests.released.names import record
from tests.support import ROOT

RELEASES = ("format-1", "format-2")


@pytest.fixture(scope="module")
def today():
    return record()


def breaks(released, today):
    """The ways in which a call that suited the released arguments could fail with today's."""
    by_name = {name: (kind, default) for name, kind, default in today}
    found = [f"{name} is new and required" for name, _, default in today if default is None]
    found = [text for text in found if text.split()[0] not in {name for name, *_ in released}]
    for position, (name, kind, default) in enumerate(released):
        if name not in by_name:
            found.append(f"{name} is gone")
        elif default is not None and by_name[name][1] != default:
            found.append(f"{name} has another default")
        elif kind != "KEYWORD_ONLY" and [argument[:2] for argument in today[position : position + 1]] != [[name, kind]]:
            found.append(f"{name} has moved")
    return found


@pytest.mark.parametrize("release", RELEASES)
def test_released_names_and_arguments_remain(release, today):
    released = json.loads((ROOT / "tests/fixtures/released" / release / "names.json").read_text())
    assert set(released) - set(today) == set()
    assert {name: found for name, then in released.items() if then and (found := breaks(then, today[name]))} == {}


def test_each_kind_of_break_is_seen():
    first, second = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "1"]
    assert breaks([first, second], [first, ["c", "KEYWORD_ONLY", "0"], second]) == []
    assert breaks([first, second], [first]) == ["b is gone"]
    assert breaks([first, second], [first, ["b", "KEYWORD_ONLY", "2"]]) == ["b has another default"]
    assert breaks([first], [["c", first[1], None], first]) == ["c is new and required", "a has moved"]
