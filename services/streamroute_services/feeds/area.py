"""The box that forecasts are cropped to."""

from streamroute.errors import InputError

Area = tuple[float, float, float, float]
"""West, south, east and north in degrees. West exceeds east where the box crosses 180 degrees."""


def parse_area(text: str) -> Area:
    try:
        west, south, east, north = map(float, text.split(","))
    except ValueError:
        raise InputError(f"an area is WEST,SOUTH,EAST,NORTH in degrees, not {text[:80]!r}") from None
    if not (-180 <= west <= 180 and -180 <= east <= 180 and -90 <= south <= north <= 90):
        raise InputError(
            f"the area {text[:80]!r} needs longitudes from -180 to 180, "
            "latitudes from -90 to 90, and south before north"
        )
    return west, south, east, north


def describe_area(area: Area) -> str:
    return ",".join(f"{round(edge, 3):g}" for edge in area)
