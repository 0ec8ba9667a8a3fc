"""What to tell a driver at one junction, if anything. Angles are degrees, positive to the right."""

from streamroute.engine.answers.directions.course import Branch, Road

Turn = tuple[str, str]
"""A type and a modifier."""

_STRAIGHT, _SLIGHT, _SHARP = 20, 40, 120  # OSRM's bounds
_AHEAD = 50
"""Roads within this angle lie ahead: one can follow them without turning."""
_CLEARLY = 35
"""A road that bends this much more than another is not mistaken for it."""
TURNED_ROUND = 155


def modifier(angle: float) -> str:
    if abs(angle) <= _STRAIGHT:
        return "straight"
    side = "right" if angle > 0 else "left"
    if abs(angle) <= _SLIGHT:
        return f"slight {side}"
    return side if abs(angle) <= _SHARP else f"sharp {side}"


def turn_at(
    came: Road, taken: Road, angle: float, branches: list[Branch], drives_on_left: bool
) -> Turn | None:
    if came.kind.is_ferry != taken.kind.is_ferry:
        return "notification", modifier(angle)
    if taken.link == came.link ^ 1:
        return "continue", "uturn"
    if not branches:
        return None
    if not (came.is_minor or taken.is_minor):
        branches = [branch for branch in branches if not branch.road.is_minor]
    if came.kind.is_link and _is_mainline(taken) and abs(angle) <= _AHEAD:
        for branch in branches:
            if _is_mainline(branch.road) and abs(branch.angle) > _SHARP:
                return "merge", _merging_side(branch.angle, drives_on_left)
    choices = [branch for branch in branches if branch.is_open and not branch.road.is_barred]
    if not choices:
        return None
    if taken.kind.is_link and not came.kind.is_link:
        if came.kind.is_highway and any(not choice.road.kind.is_link for choice in choices):
            return "off ramp", _side(angle, choices)
        if taken.kind.is_highway and not came.kind.is_highway:
            return "on ramp", _side(angle, choices)
    stays = taken.continues(came)
    if abs(angle) <= _AHEAD:
        return _ahead(came, taken, angle, choices, stays)
    if stays:
        return "continue", "uturn" if abs(angle) >= TURNED_ROUND else modifier(angle)
    is_tee = all(abs(branch.angle) > _AHEAD for branch in branches) and any(
        branch.angle * angle < 0 and abs(branch.angle) <= _SHARP for branch in branches
    )
    return "end of road" if is_tee else "turn", modifier(angle)


def _ahead(came: Road, taken: Road, angle: float, choices: list[Branch], stays: bool) -> Turn | None:
    rivals = [choice for choice in choices if _is_rival(came, taken, angle, choice, stays)]
    if not rivals:
        if stays:
            return None
        # The driver must be told to let go of the road followed so far, if that turns away.
        former = [choice for choice in choices if choice.road.continues(came) and _is_peer(choice.road, came)]
        if any(abs(choice.angle) <= _AHEAD for choice in former):
            return "fork", _prong(_side(angle, former))
        if former or abs(angle) > _SLIGHT:
            return "turn", modifier(angle)
        return ("new name", modifier(angle)) if taken.is_named else None
    side = _side(angle, rivals)
    if any(abs(rival.angle) <= _AHEAD and _is_peer(rival.road, taken) for rival in rivals):
        is_side_street = not stays and any(
            rival.road.continues(came) and abs(rival.angle) < abs(angle) - _STRAIGHT for rival in rivals
        )
        if not is_side_street:
            return "fork", _prong(side)
    return "continue" if stays else "turn", side


def _is_rival(came: Road, taken: Road, angle: float, choice: Branch, stays: bool) -> bool:
    """Whether a driver who is told nothing might take it."""
    other = choice.road
    if _is_mainline(came) and _is_mainline(taken) and other.kind.is_link:
        return False
    is_lesser = (
        other.kind.rank > max(came.kind.rank, taken.kind.rank)
        or (other.kind.is_link and not taken.kind.is_link and not came.kind.is_link)
        or (stays and other.kind.rank >= taken.kind.rank and not other.continues(came))
    )
    if is_lesser and not (other.kind.is_highway and other.kind.is_link == taken.kind.is_link):
        return abs(choice.angle) < abs(angle) - _STRAIGHT
    return abs(choice.angle) < abs(angle) + _CLEARLY


def _is_mainline(road: Road) -> bool:
    return road.kind.is_highway and not road.kind.is_link


def _is_peer(road: Road, other: Road) -> bool:
    return abs(road.kind.rank - other.kind.rank) <= 1 or (road.kind.is_link and other.kind.is_link)


def _side(angle: float, others: list[Branch]) -> str:
    """Among roads that all lie ahead, what counts is their order and not their angle."""
    ahead = [other.angle for other in others if abs(other.angle) <= _AHEAD]
    if abs(angle) > _SLIGHT or not ahead:
        return modifier(angle)
    if angle > max(ahead):
        return "slight right"
    return "slight left" if angle < min(ahead) else "straight"


def _prong(side: str) -> str:
    return side if side == "straight" else f"slight {side.split()[-1]}"


def _merging_side(upstream: float, drives_on_left: bool) -> str:
    """`upstream` points back along the highway. Where it is dead behind, take the ramp for a usual one."""
    is_on_right = drives_on_left if abs(upstream) > 179.5 else upstream > 0
    return "slight right" if is_on_right else "slight left"
