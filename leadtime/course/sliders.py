"""A picture that a slider redraws in Jupyter, and that stands still everywhere else."""

import base64
import io
from collections.abc import Callable, Iterable
from typing import Any

from dp.errors import InputError

WIDGET = "application/vnd.jupyter.widget-view+json"


class Slider:
    """Shows a picture for one value of a parameter. It must be the last line of its cell.

    The output holds both the widget and the still picture, so whatever cannot run a widget shows the picture.

    Args:
        draw: Takes the parameter's value, and draws with pyplot or returns a matplotlib figure.
        label: The parameter's name.
        values: The values that the slider offers.
        start: The value of the still picture.

    Attributes:
        picture: The current picture, as PNG.
        widget: The slider above its picture, or None without ipywidgets.
    """

    def __init__(self, draw: Callable[[Any], Any], label: str, values: Iterable[Any], start: Any) -> None:
        self._draw, self._label, offered = draw, label, list(values)
        if start not in offered:
            raise InputError(f"the slider {label!r} starts at {start!r}, which is not one of its values")
        self.picture = self._drawn(start)
        self.widget = self._widget(offered, start)

    def _drawn(self, value: Any) -> bytes:
        from matplotlib import pyplot as plt

        blank = plt.figure()  # so that pyplot does not draw into one of the user's figures
        open_before = set(plt.get_fignums()) - {blank.number}
        try:
            figure = self._draw(value) or plt.gcf()
            png = io.BytesIO()
            figure.savefig(png, format="png", dpi=90, bbox_inches="tight")
            return png.getvalue()
        finally:
            # Jupyter would show an open figure a second time.
            for number in set(plt.get_fignums()) - open_before:
                plt.close(number)

    def _widget(self, values: list[Any], start: Any) -> Any:
        try:
            import ipywidgets
        except ImportError:
            return None
        control = ipywidgets.SelectionSlider(
            options=values,
            value=start,
            description=self._label,
            continuous_update=False,  # a picture may need a solve, so wait until the handle is let go
            style={"description_width": "initial"},
            layout={"width": "30em"},
        )
        image = ipywidgets.Image(value=self.picture, format="png", layout={"max_width": "100%"})

        def redraw(change: Any) -> None:
            image.value = self.picture = self._drawn(change.new)

        control.observe(redraw, names="value")
        return ipywidgets.VBox([control, image], layout={"align_items": "flex-start"})

    def __repr__(self) -> str:
        return f"<Slider: {self._label}>"

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        shown: dict[str, Any] = {"image/png": base64.b64encode(self.picture).decode()}
        if self.widget is not None:
            shown[WIDGET] = self.widget._repr_mimebundle_()[WIDGET]
        return shown
