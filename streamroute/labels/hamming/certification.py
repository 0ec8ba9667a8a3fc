"""Chooses the label scheme of one metric: Hamming codes if they are proved exact."""

from typing import Any

from streamroute.arrays import Ints
from streamroute.labels.hamming.alternating import find_pieces
from streamroute.labels.hamming.blocks import find_blocks
from streamroute.labels.hamming.codes import Codes, assign_codes
from streamroute.labels.hamming.distance import Hamming
from streamroute.labels.hamming.faces import find_faces
from streamroute.labels.hamming.packing import pack
from streamroute.labels.hamming.proof import prove
from streamroute.labels.hamming.refusal import NotCertifiedError
from streamroute.labels.hamming.sketch import sketch
from streamroute.network import Copies, Roads, Shapes


def certify(
    roads: Roads, shapes: Shapes, copies: Copies, link_weight: Ints
) -> tuple[dict[str, Any], Hamming | None]:
    """Return the verdict as the summary shows it, and the codes unless they are refused."""
    try:
        graph = sketch(roads, shapes, copies, link_weight)
        blocks = find_blocks(graph)
        codes = Codes([], [])
        if len(graph.weight):
            codes = assign_codes(blocks, find_pieces(graph, find_faces(graph, blocks)))
            prove(graph, blocks, codes)
    except NotCertifiedError as refusal:
        return {"scheme": "separator", "reason": str(refusal)}, None
    bits = [len(weights) for weights in codes.bit_weights]
    return {"scheme": "hamming", "blocks": len(bits), "bits": max(bits, default=0)}, pack(
        graph, blocks, codes
    )
