"""Calls the library by its public names, and returns what it sees as JSON."""

import inspect

import streamroute
from streamroute import Engine, build_network, via_paths

BUILDS = {"town": ("town.osm", {"keywords": ["lit"]}), "grid": ("grid", {"border_lines": 2})}


def build(release, name, folder):
    source, options = BUILDS[name]
    lines = []
    summary = build_network(
        release / "maps" / source, folder / f"{name}.net", progress=lines.append, **options
    )
    assert lines
    return summary


def run_engine(network, given):
    now = given["now"]
    engine = Engine(network, clock=lambda: now)
    seen = []
    for action, *arguments in given["steps"]:
        if action == "clock":
            [now] = arguments
            seen.append(None)
        elif action == "update":
            result = engine.update(*arguments)
            seen.append({name: getattr(result, name) for name in ("applied", "dropped_values", "rejected")})
        elif action == "events":
            seen.append(in_order(engine.events()))
        else:
            seen.append(_thinned(getattr(engine, action)(*arguments)))
    return seen


def _thinned(reply):
    """The map's weather layer alone would be as large as the rest of its transcript."""
    return reply | {"values": reply["values"][::97]} if "side" in reply else reply


def in_order(events):
    """Only each watch's own events have an order."""
    return sorted(events, key=lambda event: event["watch"])


def calls(release, scratch):
    graph = [0, 1, 0, 2], [1, 3, 2, 3], [1, 1, 2, 2]
    fields = "nodes", "arcs", "chain", "cost", "via_node_fraction", "chain_cost_fraction"
    paths = via_paths(*graph, source=0, target=3, k=2)
    return {
        "build_network": build(release, "grid", scratch),
        "via_paths": [{field: getattr(path, field) for field in fields} for path in paths],
        "is_via_path": isinstance(paths[0], streamroute.ViaPath),
        "no network": _raised(Engine, scratch / "absent.net"),
        "no map": _raised(build_network, scratch / "absent.osm", scratch / "absent.net"),
        "bad option": _raised(Engine, release / "grid.net", timeout_s=0),
        "bad client": _raised(streamroute.Client, timeout_s=0),
    }


def _raised(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except streamroute.StreamrouteError as error:
        return {"is": _kinds(type(error)), "code": error.code}


def _kinds(error):
    public = {*streamroute.__all__, "ValueError", "Exception"}
    return {base.__name__: True for base in error.__mro__ if base.__name__ in public}


def signatures():
    seen = {}
    for name in streamroute.__all__:
        thing = getattr(streamroute, name)
        if inspect.isclass(thing) and issubclass(thing, Exception):
            seen[name] = _kinds(thing)
            continue
        seen[name] = _signature(thing)
        for method, function in inspect.getmembers(thing, inspect.isfunction):
            if not method.startswith("_"):
                seen[f"{name}.{method}"] = _signature(function)
    return seen


def _signature(function):
    parameters = {}
    required = []
    for position, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        facts = parameters[name] = {"by_name": parameter.kind != parameter.POSITIONAL_ONLY}
        if parameter.kind != parameter.KEYWORD_ONLY:
            facts["position"] = position
        if parameter.default is parameter.empty:
            required.append(name)
        else:
            facts["default"] = repr(parameter.default)
    return {"parameters": parameters, "required": required, "async": inspect.iscoroutinefunction(function)}
