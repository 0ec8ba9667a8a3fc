"""Applies `roads` records. Each closure gets its shape, which a checkpoint takes to the next map.

Only the updates' thread may use this, but for `misfits`.
"""

import contextlib
from typing import Any

from streamroute.engine import Misfit, Outline, ServiceEngine, is_closure, outline_of, with_outline
from streamroute.errors import InputError
from streamroute.messages import RoadsUpdate, UpdateResult, decode, id_of, update_items, validate
from streamroute_services.kafka.digest import Digest
from streamroute_services.runtime import refused_places


class Roads:
    def __init__(self, engine: ServiceEngine, digest: Digest) -> None:
        self.shapes_taken = 0
        self.may_be_from_another_map = False
        """Whether the log is being replayed with no checkpoint of this map."""
        self._engine = engine
        self._digest = digest
        self._misfits: dict[str | None, Misfit] = {}
        self._restored: dict[str, Outline] = {}
        """The checkpoint's shapes, since a replay takes an id through its earlier updates again."""

    def misfits(self) -> list[Misfit]:
        """The closures that do not fit this map, and have not ended or been replaced."""
        if not (misfits := list(self._misfits.values())):
            return []
        now_ms = self._engine.now_ms()
        return [misfit for misfit in misfits if not misfit.has_ended(now_ms)]

    def end_replay(self) -> None:
        self.may_be_from_another_map = False
        self._restored = {}

    def apply(self, payload: bytes, arrival_ms: int) -> UpdateResult:
        sent = []
        with contextlib.suppress(InputError):
            if isinstance(data := decode(payload), list | dict):
                sent = update_items(data)
        if not sent:  # the engine says what is wrong with it
            return self._engine.apply("roads", payload, arrival_ms)
        items = [
            with_outline(item, self._shape_of(item)) if isinstance(item, dict) else item for item in sent
        ]
        misfits = self._engine.outliner.carry_over(items)
        result = self._engine.apply_carried(items if sent is data else items[0], arrival_ms)
        if self.may_be_from_another_map:
            # It may never have fitted any map, so it is not known to be lost.
            misfits |= _unshaped_misfits(items, result, is_lost=False)
        self._take_shapes(items, result)
        self._note(items, self._digest.add("roads", items, result), misfits)
        return result

    def restore(self, items: list[dict[str, Any]], now_ms: int) -> UpdateResult:
        """Of a checkpoint. The result has no notices of closures: `misfits` names those."""
        self._restored |= {_selection(item): shape for item in items if (shape := outline_of(item))}
        misfits = self._engine.outliner.carry_over(items)
        result = self._engine.apply_carried(items, now_ms)
        refused = refused_places(result)
        for place, misfit in _unshaped_misfits(items, result, is_lost=True).items():
            if self.may_be_from_another_map or place in refused:
                misfits[place] = misfit
        self._take_shapes(items, result)
        self._note(items, self._digest.add("roads", items, UpdateResult()), misfits)
        result.rejected[:] = [n for n in result.rejected if not is_closure(items[n["index"]])]
        return result

    def _shape_of(self, item: dict[str, Any]) -> Outline | None:
        """A closure that comes again for the same roads keeps its shape."""
        if not is_closure(item) or not (item.get("edges") or item.get("osm_ways")):
            return None
        with contextlib.suppress(RecursionError):
            selection = _selection(item)
            held = self._digest.closure(id_of(item) or "")
            if shape := self._restored.get(selection):
                return shape
            if held and _selection(held) == selection:
                return outline_of(held)
        return None

    def _take_shapes(self, items: list[Any], result: UpdateResult) -> None:
        if result.applied:
            refused = refused_places(result)
            bare = [
                item
                for place, item in enumerate(items)
                if is_closure(item) and place not in refused and not outline_of(item)
            ]
            updates = [validate(RoadsUpdate, item) for item in bare]
            for item, shape in zip(bare, self._engine.outliner.outlines(updates), strict=True):
                if shape:
                    item["outline"] = shape
                    self.shapes_taken += 1

    def _note(self, items: list[Any], winners: list[int], misfits: dict[int, Misfit]) -> None:
        if not (misfits or self._misfits):
            return
        has_won = set(winners)
        for place in sorted(has_won | misfits.keys()):
            name = id_of(items[place])
            if place not in misfits:
                self._misfits.pop(name, None)
            elif place in has_won and "carried" in items[place]:
                self._misfits[name] = misfits[place]
            elif "carried" not in items[place]:
                self._misfits.setdefault(name, misfits[place])


def _selection(item: dict[str, Any]) -> str:
    return repr((id_of(item), item.get("edges"), item.get("osm_ways"), bool(item.get("oneway"))))


def _unshaped_misfits(items: list[Any], result: UpdateResult, *, is_lost: bool) -> dict[int, Misfit]:
    """The valid closures that were refused, in whole or in part, and that no shape has spoken for."""
    misfits = {}
    refused = refused_places(result)
    for notice in result.rejected:
        place = notice["index"] or 0
        if is_closure(item := items[place]) and (place in refused or "outline" not in item):
            with contextlib.suppress(InputError):
                name = validate(RoadsUpdate, item).id
                cause = notice["error"]["message"].partition("; the rest")[0]
                misfits[place] = Misfit("roads", name, cause, is_lost, item.get("end"))
    return misfits
