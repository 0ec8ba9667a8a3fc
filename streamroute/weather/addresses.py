"""Where a layer's arrays lie in memory. Asking numpy from Python takes ten times as long."""

from streamroute.arrays import Floats, Ints
from streamroute.kernel import kernel


@kernel
def addresses(
    edges: Ints,
    value: Floats,
    confidence: Floats,
    peaks: Floats,
    node_site: Ints,
    first_stretch: Ints,
    stretch_bounds: Floats,
    stretch_sites: Ints,
) -> tuple[int, ...]:
    return (
        edges.ctypes.data,
        value.ctypes.data,
        confidence.ctypes.data,
        peaks.ctypes.data,
        node_site.ctypes.data,
        first_stretch.ctypes.data,
        stretch_bounds.ctypes.data,
        stretch_sites.ctypes.data,
    )
