"""One run of `streamroute demo`, from the map to the last frame."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from rich.console import Console

from streamroute.engine import build_network, warm_up
from streamroute.errors import InputError
from streamroute.messages import MIN_STEP_S
from streamroute_services.demo.live import serve_show
from streamroute_services.demo.scenario import FRAMES, Scenario, plan_scenario
from streamroute_services.demo.simulation import running_simulation
from streamroute_services.demo.storm import GUST_LIMIT_MPS, VEHICLE_TYPE
from streamroute_services.demo.terminal import is_usual_route, open_view
from streamroute_services.gateway import is_loopback
from streamroute_services.monitoring import listen
from streamroute_services.signals import Stopped, run_until_stopped

BUNDLED_MAP = Path(__file__).parents[1] / "demo_map"
_CREDIT = "(c) OpenStreetMap contributors, ODbL"


def run_demo(maps: Sequence[Path], seconds: float, http: str | None) -> None:
    """With no `maps`, use the bundled one. In the terminal, the frames are spread over `seconds`."""
    listener = listen("--http", http, "the map", _check_loopback) if http else None
    console = Console(highlight=False)
    is_from_osm = not maps or any({".osm", ".pbf"} & set(path.suffixes) for path in maps)
    name = ", ".join(path.name for path in maps) or "Coquimbo and La Serena, Chile"
    console.out(f"Map: {name}" + (f"; {_CREDIT}" if is_from_osm else ""))
    console.out("The storm and the fleet are simulated. The broker, the router and the replies are real.")
    # Compiling must not count against a query's deadline, nor its notice be drawn over by the spinner.
    warm_up()
    with TemporaryDirectory(prefix="streamroute-demo-") as folder:
        network = Path(folder) / "demo.net"
        with console.status("building the network") as status:
            build_network(maps or [BUNDLED_MAP], network, progress=status.update)
            status.update("choosing a trip and a storm")
            scenario = plan_scenario(network, start_s=time.time() // MIN_STEP_S * MIN_STEP_S)
        credit = _CREDIT if is_from_osm else ""
        if listener is None:
            run_until_stopped(_show(console, network, scenario, seconds, credit))
            return
        with listener, suppress(Stopped):
            run_until_stopped(
                serve_show(network, scenario, listener, credit.replace("(c)", "©"), console.out)
            )


def _check_loopback(host: str) -> None:
    if not is_loopback(host):
        raise InputError("the demo has no token, so --http must be a loopback address")


async def _show(console: Console, network: Path, scenario: Scenario, seconds: float, credit: str) -> None:
    detours = closed = 0
    async with running_simulation(network, scenario) as simulation:
        console.out(f"Broker: {simulation.bus_url}")
        console.out(
            f"Every {scenario.trip.frame_s // 60} simulated minutes: a forecast, the vans' positions, "
            f"and a {VEHICLE_TYPE}'s route from A to B, clear of gusts above {GUST_LIMIT_MPS} m/s.\n"
            "The vans are slower than the map says, and the service learns that from their positions."
        )
        with open_view(console, scenario, credit) as show:
            for number in range(FRAMES):
                frame, _ = await asyncio.gather(simulation.play(number), asyncio.sleep(seconds / FRAMES))
                show(frame)
                closed += frame.route["status"] == "no_route"
                detours += frame.route["status"] == "ok" and not is_usual_route(frame)
    console.out(
        f"Of {FRAMES} departures, {detours} waited or went round the storm, and {closed} had no route."
    )
    console.out(
        "Next, with your own map: streamroute build MAP -o NET, then streamroute serve NET --learn-speeds"
    )
