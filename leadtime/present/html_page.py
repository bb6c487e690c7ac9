"""The frame of a self-contained HTML report: advice, sections with their figures, and the certificate."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import Protocol

import jinja2

from leadtime.disk import PathLike, write_text
from leadtime.model.money import PROFITS, Framing
from leadtime.present import figures
from leadtime.results.page import Page
from leadtime.results.solved import Bounds
from leadtime.scenario.lot_note import lot_notes_in
from validation.certificate import Certificate, nearness


@dataclass(frozen=True)
class ReportFigure:
    """A picture with its caption."""

    picture: figures.Picture
    caption: str

    @property
    def image(self) -> str:
        return base64.b64encode(self.picture.to_bytes("svg")).decode()


@dataclass(frozen=True)
class ReportSection:
    """A titled part of a report: its text, and then its figures."""

    title: str
    page: Page = field(default_factory=Page)
    figures: list[ReportFigure] = field(default_factory=list)


class Certified(Protocol):
    """A result whose certificate a report can show."""

    @property
    def certificate(self) -> Certificate: ...

    @property
    def bounds(self) -> Bounds: ...

    @property
    def method(self) -> str: ...


def write_report(
    path: PathLike,
    title: str,
    advice: list[str],
    sections: list[ReportSection],
    result: Certified,
    inputs: ReportSection,
    is_imposed: bool = False,
    leads_with_rule: bool = False,
    framing: Framing = PROFITS,
    notes: Sequence[str] = (),
) -> None:
    """Empty sections are left out. ``inputs`` comes last. ``is_imposed``: the user fixed some of the decisions.

    ``leads_with_rule``: the advice is a practical rule, so the certificate is about another policy.
    ``notes`` are the model's. If one says that it counts in lots, the advice starts with that.
    """
    text = resources.files("leadtime.present").joinpath("report.html.jinja").read_text("utf-8")
    template = jinja2.Environment(autoescape=True).from_string(text, {"nearness": nearness})
    shown = [section for section in sections if section.figures or section.page.blocks]
    page = template.render(
        title=title,
        advice=[" ".join([*lot_notes_in(notes), advice[0]]), *advice[1:]],
        framing=framing,
        sections=shown,
        result=result,
        inputs=inputs,
        is_imposed=is_imposed,
        leads_with_rule=leads_with_rule,
    )
    write_text(path, page)
