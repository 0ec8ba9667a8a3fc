"""The manual's examples, taken from the Markdown and run."""

import ast
import asyncio
import contextlib
import json
import re
import shlex
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import osmium
import pytest

from streamroute import Client, Engine, build_network
from streamroute.messages.codec import validate
from streamroute.messages.updates import UPDATE_MODELS
from streamroute_services.cli.app import command_line
from tests.brokers import program
from tests.samples import sample
from tests.services.conftest import serve  # noqa: F401
from tests.services.messages import NOW_S, duration
from tests.services.processes import COMMAND, run
from tests.test_docs import PAGES, ROOT

FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
DEFAULT_BUS = "mqtt://127.0.0.1:1883"
# An update is of the first kind that it has a field of.
MARKS = {
    "weather": {"points", "grid"},
    "zones": {"set"},
    "roads": {"edges", "osm_ways", "geometry"},
    "positions": {"lat", "x"},
}
# The first fields of the objects that show output.
OUTPUT = {("labels.md", "duration")}
# Every junction, way and keyword that the JSON examples name, where they place them.
NODES = "id,lat,lon\nv1,41.15,-8.61\nv2,41.2,-8.6\nv3,41.2,-8.5\nv4,41.23,-8.62\n"
EDGES = """from,to,duration_s,length_m,oneway,keywords
v1,v2,400,6000,0,
v1,v3,600,11000,0,toll
v2,v3,600,9000,0,
v2,v4,300,4000,0,
"""
OSM = """<osm version="0.6">
<node id="1" lat="41.15" lon="-8.61"/><node id="2" lat="41.2" lon="-8.6"/>
<way id="4217"><nd ref="1"/><nd ref="2"/><tag k="highway" v="primary"/></way>
</osm>"""
DEMO_MAP = ROOT / "services" / "streamroute_services" / "demo_map"
ON_THE_DEMO_MAP = {"README.md", "http.md"}


class Example(NamedTuple):
    page: str
    text: str

    def __str__(self) -> str:
        return f"{self.page}: {' '.join(self.text.split())[:60]}"


def blocks(*languages: str) -> list[Example]:
    return [
        Example(page.name, text)
        for page in PAGES
        for language, text in FENCE.findall(page.read_text())
        if language in languages
    ]


def block_with(page: str, words: str) -> str:
    [text] = [text for name, text in blocks("sh", "python", "csv") if name == page and words in text]
    return text


def spans(pattern: str) -> list[Example]:
    """The inline code that matches."""
    return [
        Example(page.name, text)
        for page in PAGES
        for text in re.findall(r"`([^`]+)`", FENCE.sub("", page.read_text()))
        if re.fullmatch(pattern, text)
    ]


def commands_in(script: str) -> Iterator[list[str]]:
    """The arguments of each `streamroute` command in a shell script."""
    for line in script.replace("\\\n", " ").splitlines():
        if found := re.search(r"(?:^|[|&;] )\s*streamroute (.*)", line):
            words = shlex.shlex(found[1], posix=True, punctuation_chars=True)
            words.whitespace_split = True
            arguments = list(words)
            ends = [n for n, word in enumerate(arguments) if word in ("|", "&", "&&", ";", "<", ">")]
            yield arguments[: min(ends, default=None)]


def messages() -> Iterator[Example]:
    """The queries and updates in JSON blocks, in shell quotes and in the text."""
    for page, text in blocks("json"):
        while text := text.lstrip():
            value, end = json.JSONDecoder().raw_decode(text)
            if (page, next(iter(value))) not in OUTPUT:
                yield Example(page, text[:end])
            text = text[end:]
    for page, text in blocks("sh"):
        for quoted in re.findall(r"'(\{.*?\})'", text.replace("'$(date +%s)'", str(NOW_S)), re.DOTALL):
            yield Example(page, quoted)
    yield from spans(r'\{"id": ?".*"type": ?".*\}')


def kind_of(update: dict[str, Any]) -> str:
    kinds = [kind for kind, marks in MARKS.items() if marks & update.keys()]
    assert kinds, f"neither a query nor an update; if it shows output, list it in OUTPUT: {update}"
    return kinds[0]


MESSAGES = list(messages())
QUERIES = [example for example in MESSAGES if "type" in json.loads(example.text)]
UPDATES = [example for example in MESSAGES if example not in QUERIES]
COMMANDS = [
    Example(page, shlex.join(arguments)) for page, text in blocks("sh", "") for arguments in commands_in(text)
]


def test_examples_of_every_kind_are_found() -> None:
    assert {kind_of(json.loads(text)) for _, text in UPDATES} == set(UPDATE_MODELS)
    assert QUERIES and COMMANDS


@pytest.mark.parametrize("example", COMMANDS, ids=str)
def test_a_command_line_parses(example: Example) -> None:
    name, *arguments = shlex.split(example.text)
    command_line().commands[name].make_context(name, arguments)


def test_commands_in_the_text_have_the_flags_that_it_gives_them() -> None:
    commands = command_line().commands
    for example in spans(r"streamroute [a-z].*"):
        _, name, *words = example.text.split()
        flags = {flag for option in commands[name].params for flag in option.opts}
        assert {word for word in words if re.match(r"--?[a-z]", word)} <= flags, example


@pytest.fixture(scope="module")
def networks(tmp_path_factory: pytest.TempPathFactory) -> Path:
    folder = tmp_path_factory.mktemp("examples")
    (tables := folder / "tables").mkdir()
    (tables / "nodes.csv").write_text(NODES)
    (tables / "edges.csv").write_text(EDGES)
    (folder / "way.osm").write_text(OSM)
    for name, source in {"tables": tables, "osm": folder / "way.osm", "demo": DEMO_MAP}.items():
        build_network(source, folder / f"{name}.net")
    return folder


@pytest.fixture
def engine(example: Example, networks: Path) -> Engine:
    """An engine on the map that the example speaks of."""
    name = "demo" if example.page in ON_THE_DEMO_MAP else "osm" if "osm_ways" in example.text else "tables"
    return Engine(networks / f"{name}.net", clock=lambda: NOW_S + 5)


@pytest.mark.parametrize("example", UPDATES, ids=str)
def test_an_update_is_applied(example: Example, engine: Engine) -> None:
    update = json.loads(example.text)
    kind = kind_of(update)
    # The models pass over unknown fields, which would hide a misspelt one.
    assert len(validate(UPDATE_MODELS[kind], update).model_fields_set) == len(update)
    result = engine.update(kind, example.text)
    assert (result.rejected, result.applied, result.dropped_values) == ([], 1, 0)


@pytest.mark.parametrize("example", QUERIES, ids=str)
def test_a_query_is_answered(example: Example, engine: Engine) -> None:
    for _, text in UPDATES:
        engine.update(kind_of(json.loads(text)), text)
    if "precipitation" in example.text:
        points = [{"at": {"node": "v1"}, "values": [8]}]
        engine.update(
            "weather", {"variable": "precipitation", "start": NOW_S, "step_s": 3600, "points": points}
        )
    for earlier in QUERIES[: QUERIES.index(example)]:
        if earlier.page == example.page:
            engine.query(earlier.text)
    reply = engine.query(example.text)
    assert reply["status"] != "error", reply


@contextlib.contextmanager
def listening(command: list[str]) -> Iterator[Iterator[str]]:
    """The lines that `mosquitto_sub` prints; they end after 20 s."""
    with subprocess.Popen([*command, "-W", "20"], stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout
        finally:
            process.kill()


def test_the_readme_leads_to_a_route_round_the_gale(serve: Any, tmp_path: Path) -> None:  # noqa: F811
    program("mosquitto_sub"), program("mosquitto_pub")
    (tmp_path / "services").symlink_to(ROOT / "services")
    building, serving = commands_in(block_with("README.md", "streamroute build"))
    subscribing, publishing = block_with("README.md", "mosquitto_pub").split(" &\n")
    with contextlib.chdir(tmp_path):
        assert run(*building).returncode == 0
        service = serve(*serving[1:], "--port", 0)
    address = ["-h", "127.0.0.1", "-p", service.port]

    def publish(script: str) -> None:
        publisher = shlex.join([program("mosquitto_pub"), *address])
        subprocess.run(["sh", "-ec", script.replace("mosquitto_pub", publisher)], check=True, timeout=20)

    # A retained message shows when the subscriber is listening.
    publish("mosquitto_pub -q 1 -r -t streamroute/replies/listening -m yes")
    with listening([program("mosquitto_sub"), *shlex.split(subscribing)[1:], *address]) as lines:
        assert next(lines) == "yes\n"
        publish(publishing)
        line = next(lines)
    [(_, promise)] = [span for span in spans(r'"\w+":\w+') if span.page == "README.md"]
    assert promise in line
    [query] = [json.loads(text) for page, text in QUERIES if page == "README.md"]
    heedless = Engine(tmp_path / serving[1]).query(query | {"weather": []})
    reply = json.loads(line)
    assert reply["id"] == query["id"]
    assert duration(reply) > duration(heedless)
    assert reply["assumed"]["weather"] and reply["routes"][0]["margin_kept"]


def test_the_walk_through_leads_to_a_watched_route(serve: Any, tmp_path: Path) -> None:  # noqa: F811
    if not shutil.which("curl"):
        pytest.skip("curl is absent")
    page = "walk-through.md"
    (tmp_path / "town.osm").write_text(OSM)
    with osmium.SimpleWriter(str(tmp_path / "town.osm.pbf")) as writer:
        osmium.apply(str(tmp_path / "town.osm"), writer)
    (tmp_path / "forecast.csv").write_text(block_with(page, ",20\n"))
    (tmp_path / "gale.csv").write_text(block_with(page, ",90\n"))
    building, serving = commands_in(block_with(page, "streamroute build"))
    [clock] = [text.split() for name, text in spans("--now .*") if name == page]
    with contextlib.chdir(tmp_path):
        assert run(*building).returncode == 0
        service = serve(*(word.replace(":8080", ":0") for word in serving[1:]), *clock, "--port", 0)
    [gateway] = set(re.findall(r"http://(127\.0\.0\.1:\d+)", service.log))

    def here(script: str) -> str:
        """The script, on this service's ports."""
        feed = f"{shlex.quote(str(COMMAND))} feed --bus {service.url}"
        script = script.replace("streamroute feed", feed).replace("127.0.0.1:8080", gateway)
        return script.replace("curl", "curl --noproxy '*' --max-time 60")

    def shell(script: str) -> str:
        return subprocess.check_output(["sh", "-ec", here(script)], cwd=tmp_path, text=True, timeout=60)

    calm, *watching, following = block_with(page, "curl").splitlines()
    shell(calm)
    reply = json.loads(shell("\n".join(watching)))
    [route] = reply["routes"]
    assert [rule["variable"] for rule in reply["assumed"]["weather"]] == ["wind_speed"]
    assert route["forecast_coverage"] == 1
    with subprocess.Popen(shlex.split(here(following)), stdout=subprocess.PIPE, text=True) as curl:
        events = (json.loads(line.removeprefix("data:")) for line in curl.stdout if line.startswith("data:"))
        try:
            shell(block_with(page, "gale.csv"))
            blocked = next(events)
            shell(calm)
            available = next(events)
        finally:
            curl.kill()
    assert (blocked["event"], blocked["status"]) == ("blocked", "no_route")
    assert blocked["blocked_by"][0]["until"].startswith("2026-01-10T09:00")
    assert available["event"] == "available"
    assert available["routes"][0]["geometry"] == route["geometry"]
    (tmp_path / "fleet.csv").write_text(block_with(page, "id,time"))
    shell(block_with(page, "feed positions"))
    status = json.loads(shell("""curl -s 127.0.0.1:8080/queries -d '{"id":"s","type":"status"}'"""))
    assert status["vehicles"] == 1 and "learned_speeds" in status


def execute(code: str, **names: Any) -> Any:
    """Run Python code. If it awaits at its top level, the result is a coroutine."""
    return eval(compile(code, "library.md", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT), names)


IN_ONE_PROCESS, WITH_A_SERVICE, WATCHING, VIA_PATHS = (
    block_with("library.md", words) for words in ("Engine(", "Client(", "client.watch(", "via_paths(")
)


def test_no_python_example_is_left_out() -> None:
    assert {text for _, text in blocks("python")} == {IN_ONE_PROCESS, WITH_A_SERVICE, WATCHING, VIA_PATHS}


def test_the_library_finds_the_van_and_watches_its_route(serve: Any, tmp_path: Path) -> None:  # noqa: F811
    (tmp_path / "porto.osm.pbf").symlink_to(sample("data/roads/porto.osm.pbf"))
    found: list[Any] = []
    with contextlib.chdir(tmp_path):
        execute(IN_ONE_PROCESS, print=found.append)
    url = serve(tmp_path / "porto.net", "--port", 0).url
    assert DEFAULT_BUS in WITH_A_SERVICE
    execute(WITH_A_SERVICE.replace(DEFAULT_BUS, url), print=found.append)
    assert [[vehicle["id"] for vehicle in vehicles] for vehicles in found] == [["van-7"], ["van-7"]]

    async def drive_to_the_depot() -> None:
        depot = {"lat": 41.1456, "lon": -8.6106}
        printed: asyncio.Queue[tuple[Any, ...]] = asyncio.Queue()
        async with Client(url) as client, asyncio.timeout(20), asyncio.TaskGroup() as tasks:
            watching = tasks.create_task(
                execute(WATCHING, client=client, depot=depot, print=lambda *words: printed.put_nowait(words))
            )
            assert await printed.get() == ("ok",)
            await client.publish("positions", {"id": "van-7", **depot})
            sequence, _, _ = await printed.get()
            assert sequence == 1
            watching.cancel()

    asyncio.run(drive_to_the_depot())


def test_the_via_paths_example_prints_both_paths(capsys: pytest.CaptureFixture[str]) -> None:
    execute(VIA_PATHS)
    assert capsys.readouterr().out.splitlines() == ["[0, 1, 3] 2.0", "[0, 2, 3] 4.0"]
