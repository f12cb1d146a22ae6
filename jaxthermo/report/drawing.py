"""Draw panels, whatever the user's settings of Matplotlib, and lose only those that fail."""

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import UInt8
from matplotlib import rc_context, rcParamsDefault
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.ticker import FixedLocator
from matplotlib.transforms import Bbox

from jaxthermo._errors import InputError, ignoring, withheld
from jaxthermo._threads import in_order
from jaxthermo.report.page import Pictures
from jaxthermo.report.pictures import Panel

_DPI, _COLOUR_BAR = 130, 0.05

Image = UInt8[np.ndarray, "rows columns 4"]


class Drawn(NamedTuple):
    """The pictures, the main one, what went wrong, and any files of vectors by their titles."""

    pictures: Pictures
    lead: bytes
    failures: list[Exception]
    vectors: dict[str, bytes]


@contextmanager
def _usual_settings() -> Iterator[None]:
    """But for the backend, and with text that an editor of vectors can change."""
    usual = {name: value for name, value in dict.items(rcParamsDefault) if name != "backend"}
    editable = {"pdf.fonttype": 42, "svg.fonttype": "none"}
    with ignoring("Glyph .* missing"), withheld(), rc_context(usual | editable):  # type: ignore[arg-type]
        yield


def drawn(panels: Iterable[tuple[str, Panel]], lead: Figure | None, kind: str | None) -> Drawn:
    """The `lead` is the user's own figure, and `kind` a format of vectors."""
    images, failures, vectors = {}, [], dict[str, bytes]()
    with _usual_settings():
        for section, panel in [("", lambda ax: None)] * bool(lead) + [*panels]:
            try:
                if figure := _figure(panel) if section else lead:
                    title = figure.axes[0].get_title("left") if section else "The main figure"
                    images[section, title] = _pixels(figure)
                    vectors |= {title: _saved(figure, kind)} if kind else {}
            except Exception as error:
                failures.append(error)
        if not images:
            return Drawn({}, b"", failures, {})
        tiled = [] if "" in dict(images.keys()) else [_tiled([*images.values()])]
        files = [*in_order(_png, [*images.values(), *tiled])]
    pictures: Pictures = {}
    for (section, title), file in zip(images, files, strict=False):
        pictures.setdefault(section, {})[title] = file
    return Drawn(pictures, files[-1 if tiled else 0], failures, vectors)


def _figure(panel: Panel) -> Figure | None:
    """None if the panel has nothing to say."""
    figure = Figure((5, 3.4))
    # Fixed margins: a layout engine would draw everything twice more.
    ax = figure.add_subplot(figure.add_gridspec(left=0.17, right=0.96, top=0.9, bottom=0.15)[0])
    ax.ticklabel_format(scilimits=(-3, 5))
    with suppress(InputError):
        if not panel(ax=ax):
            return None
        if isinstance(ax.yaxis.get_major_locator(), FixedLocator):
            longest = max(len(label.get_text()) for label in ax.get_yticklabels())
            left = np.clip(0.08 + 0.016 * longest, 0.17, 0.6)
            ax.set_position(Bbox.from_extents(left, *ax.get_position().extents[1:]))
        for own in figure.axes if len(figure.axes) > 1 else ():
            # The ticks and the label of a colour bar need room on the right.
            left, bottom, width, height = own.get_position(original=True).bounds
            left, width = (left, width - _COLOUR_BAR) if own is ax else (left - _COLOUR_BAR, width)
            own.set_position((left, bottom, width, height))
        return figure
    return None


def _saved(figure: Figure, kind: str) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format=kind, dpi=_DPI)
    return buffer.getvalue()


def _pixels(figure: Figure) -> Image:
    width = int(figure.get_figwidth() * _DPI + 1e-6)
    return np.frombuffer(_saved(figure, "rgba"), np.uint8).reshape(-1, width, 4)


def _png(image: Image) -> bytes:
    imsave(buffer := io.BytesIO(), image, format="png", dpi=_DPI, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def _tiled(images: list[Image]) -> Image:
    """In two columns."""
    images += [np.full_like(images[0], 255)] * (len(images) % 2)
    return np.vstack([np.hstack(images[i : i + 2]) for i in range(0, len(images), 2)])
