"""An Experiment's geometry, laid out for the report's SVG. It needs no Matplotlib, and so takes no time."""

import math
from typing import Any

import numpy as np

from hjdist._campaign.outline import Geometry
from hjdist._util.arrays import Array

# In pixels.
_WIDTH = 480
_MOST_HEIGHT = 300
_MARGIN = 42


def geometry_drawing(geometry: Geometry) -> dict[str, Any]:
    """To scale, in pixels from the top left."""
    everything = np.concatenate([np.r_[place.positions, place.swept] for place in geometry.places])
    width = float(np.ptp(everything.real))
    height = float(np.ptp(everything.imag))
    scale = 1 / max(width / (_WIDTH - 2 * _MARGIN), height / (_MOST_HEIGHT - 2 * _MARGIN))
    left = everything.real.min() + (width - _WIDTH / scale) / 2
    top = everything.imag.max() + _MARGIN / scale

    def pixels(positions: Array) -> list[list[float]]:
        return (scale * np.c_[positions.real - left, top - positions.imag]).round(1).tolist()

    dots = {place.name: pixels(place.positions) for place in geometry.places}
    places = []
    for index, place in enumerate(geometry.places):
        # Neighbours in the list differ in size and in the side of their names, since they may coincide.
        is_above = index % 2 == 0
        swept = pixels(place.swept)
        x, y = (min if is_above else max)(dots[place.name] or swept, key=lambda dot: dot[1])
        look = {"radius": 4 if is_above else 6.5, "label": (x, y - 11 if is_above else y + 21)}
        places.append({"name": place.name, "colour": place.colour, "dots": dots[place.name], "swept": swept, **look})
    ruler = 10 ** math.floor(math.log10(_WIDTH / 4 / scale))
    return {
        "size": (_WIDTH, round(height * scale + 2 * _MARGIN + 10)),
        "places": sorted(places, key=lambda place: -place["radius"]),
        "links": [
            (*start, *end, dashed)
            for sender, receiver, dashed in geometry.links
            for start in dots.get(sender, ())
            for end in dots.get(receiver, ())
        ],
        "ruler": (round(ruler * scale, 1), f"{ruler:g} {geometry.unit}"),
        "caption": geometry.caption,
    }
