"""VROOM plans a day's deliveries in Porto, and again after a road on its plan is closed.

pip install pyvroom
streamroute serve porto.net --http 127.0.0.1:8080
python examples/plan_deliveries.py 127.0.0.1:8080
"""

import json
import sys
import time
import urllib.request

import vroom

DEPOT = [-8.6395, 41.1745]
CUSTOMERS = [
    [-8.6110, 41.1496],
    [-8.6291, 41.1579],
    [-8.6705, 41.1532],
    [-8.5855, 41.1490],
    [-8.6045, 41.1620],
    [-8.6350, 41.1350],
    [-8.6080, 41.1240],
    [-8.6860, 41.1820],
]
SHIFT_S = 8 * 3600
UNLOADING_S = 600
VANS = 2


def plan(gateway: str, depot: list[float], customers: list[list[float]], profile: str = "van") -> dict:
    """VROOM asks the gateway as it would ask OSRM. The profile's name is the type of vehicle."""
    problem = vroom.Input(servers={profile: gateway}, geometry=True)
    for van in range(VANS):
        problem.add_vehicle(
            vroom.Vehicle(
                van + 1,
                start=vroom.Location(coords=depot),
                end=vroom.Location(coords=depot),
                profile=profile,
                capacity=[len(customers) // VANS + 1],
                time_window=vroom.TimeWindow(0, SHIFT_S),
            )
        )
    for number, place in enumerate(customers, 1):
        problem.add_job(
            vroom.Job(number, vroom.Location(coords=place), default_service=UNLOADING_S, delivery=[1])
        )
    return problem.solve(exploration_level=2, nb_threads=1).to_dict()


def ask(gateway: str, path: str, body: dict | None = None) -> dict:
    data = json.dumps(body).encode() if body else None
    with urllib.request.urlopen(f"http://{gateway}/{path}", data) as response:
        return json.load(response)


def close_a_road(gateway: str, solution: dict) -> list[int]:
    """For the shift, in the middle of the first van's first drive. Returns the road's two OSM nodes."""
    ends = ";".join("{},{}".format(*step["location"]) for step in solution["routes"][0]["steps"][:2])
    drive = f"route/v1/van/{ends}?annotations=nodes&geometries=geojson&overview=full"

    def nodes() -> list[int]:
        return ask(gateway, drive)["routes"][0]["legs"][0]["annotation"]["nodes"]

    before = nodes()
    road = before[len(before) // 2 :][:2]
    ask(gateway, "roads", {"id": "works", "edges": [road], "closed": True, "end": time.time() + SHIFT_S})
    # An update is applied a moment after it is accepted.
    for _ in range(100):
        if nodes() != before:
            return road
        time.sleep(0.1)
    raise SystemExit("the closure did not change the drive")


def show(title: str, solution: dict) -> None:
    print(title)
    for route in solution["routes"]:
        order = ", ".join(str(step["id"]) for step in route["steps"] if step["type"] == "job")
        driving = f"{route['distance'] / 1000:.1f} km, {route['duration'] / 60:.1f} min at the wheel"
        print(f"  van {route['vehicle']}: customers {order}; {driving}")


def main(gateway: str, depot: list[float], customers: list[list[float]]) -> tuple[dict, list[int], dict]:
    before = plan(gateway, depot, customers)
    show("All roads open", before)
    road = close_a_road(gateway, before)
    after = plan(gateway, depot, customers)
    show(f"Closed between the nodes {road[0]} and {road[1]}", after)
    return before, road, after


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:8080", DEPOT, CUSTOMERS)
