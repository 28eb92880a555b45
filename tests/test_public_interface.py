"""What is public is kept for good. Add lines to the list, or arguments with defaults to a line."""

import dataclasses
from pathlib import Path

import jaxgmrf as jg
from docs import make_api

ROOT = Path(__file__).parents[1]


def interface():
    lines = [f"{title}: {heading}" for title, found in make_api.sections() for heading, _ in found]
    for record in (*make_api.RECORDS, jg.Fit):
        lines.append(f"{record.__name__}: " + ", ".join(f.name for f in dataclasses.fields(record)))
    return lines


def test_the_public_names_and_signatures():
    listed = (ROOT / "tests" / "public_interface.txt").read_text(encoding="utf-8")
    assert interface() == listed.splitlines()


def test_the_reference_is_current_and_complete():
    assert (ROOT / "docs" / "api.md").read_text(encoding="utf-8") == make_api.page()
    assert all(docstring for _, found in make_api.sections() for _, docstring in found)
