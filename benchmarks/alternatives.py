"""Alternatives and the k shortest paths on Porto."""

import numpy as np
import orjson

from benchmarks.common import compare, end_vertices, open_engine, random_trips, report, timed
from streamroute.heap import new_heap, pop, push
from streamroute.kernel import kernel


@kernel
def _full_tree(graph, root, heap, cost, pointer):
    cost[:] = 2**62
    cost[root] = 0
    size = push(heap, 0, 0, root)
    while size:
        here, vertex, size = pop(heap, size)
        if here == cost[vertex]:
            for arc in range(graph.first_out[vertex], graph.first_out[vertex + 1]):
                head = graph.head[arc]
                there = here + graph.duration[arc]
                if there < cost[head]:
                    cost[head] = there
                    pointer[head] = arc
                    size = push(heap, size, there, head)


def main() -> None:
    import igraph

    engine, network = open_engine("porto", timeout_s=60)
    trips = random_trips(network, 200)
    graph = network.forward
    ends = end_vertices(
        network, [[network.find_node(trip[end]["node"]) for end in ("from", "to")] for trip in trips]
    )
    work = new_heap(len(graph.head)), *np.empty((2, network.vertex_count), np.int64)

    def ours(count, **fields):
        return timed(engine.answer, [orjson.dumps(trip | fields) for trip in trips[:count]])

    times, replies = ours(200, type="alternatives")
    trees = timed(
        lambda pair: [
            _full_tree(way, root, *work) for way, root in zip((graph, network.backward), pair, strict=True)
        ],
        ends,
    )[0]
    compare("three alternatives, JSON to JSON", np.median(times), "two full trees", np.median(trees))
    replies = list(map(orjson.loads, replies))
    found = np.mean([len(reply["routes"]) for reply in replies])
    spread = np.median([reply["diversity"] for reply in replies])
    report("routes for each trip; median diversity", f"{found:.2f}; {spread:.2f}")

    tails = np.repeat(np.arange(network.vertex_count), np.diff(graph.first_out))
    peer = igraph.Graph(np.column_stack([tails, graph.head]).tolist(), directed=True)
    weights = graph.duration.tolist()
    theirs = timed(lambda pair: peer.get_k_shortest_paths(*pair, k=10, weights=weights), ends[:5])[0]
    compare("10 shortest paths", np.median(ours(5, type="k_shortest", k=10)[0]), "igraph", np.median(theirs))


if __name__ == "__main__":
    main()
