"""Localising in a loaded map: T_map_odom is searched for until a match is verified, and then followed.

Nothing is fed back to the odometry, so that stays smooth and carries on outside the map.
"""

import math
import threading
from concurrent.futures import Future
from enum import Enum

from ..common.arrays import Array
from ..common.errors import InputError
from ..common.findings import Findings
from ..common.geometry import from_seven, inverse
from ..common.work import at_once
from ..core.maps.interface import surfels_near
from ..parameters.config import Localisation
from ..registration.reference_map import ReferenceMap
from ..registration.search import Guess, search
from .alignment_filter import AlignmentFilter
from .keyframe import Keyframe

_GUESS_RADIUS_M, _GUESS_YAW_RAD = 4.0, math.radians(45)
_RETURN_RADIUS_M, _RETURN_YAW_RAD, _RETURN_WAIT_S = 12.0, math.radians(20), 3.0
_GAP_RADIUS_M = 25.0  # after odom has missed some of the motion
_SHORTEST_WAIT_S, _LONGEST_WAIT_S = 0.4, 8.0
_EAGER_SEARCHES = 14  # After this many have failed, the wait between them grows.
_TRUSTED_GUESS_SEARCHES = 6  # After this many have failed, every other one ignores the user's guess.
_LOCAL_MAP_M = 100.0
_SCANS_PER_UPDATE = 3
_MISFITS_TO_BE_OUTSIDE = 5


class LocalisationState(Enum):
    SEARCHING = "not localised"
    LOCALISED = "localised"
    OUTSIDE = "outside the map"


class Localiser:
    def __init__(self, reference: ReferenceMap, wanted: Localisation, findings: Findings) -> None:
        if len(reference.positions) < 100:
            raise InputError(
                f"the map {wanted.map_path} has almost no flat surfaces; it must be a dense cloud, in metres"
            )
        self._reference, self._in_background, self._findings = reference, wanted.background_search, findings
        self._initial_pose = None if wanted.initial_pose is None else from_seven(wanted.initial_pose)
        self._segment, self._search_due_s = 1, -math.inf
        self._misfits = self._tracked_scans = 0
        self._filter: AlignmentFilter | None = None
        self._search: Future[Array | None] | None = None  # until its result is taken
        self._guess: Guess | None = None
        self._failures = 0

    @property
    def state(self) -> LocalisationState:
        if self._filter is None:
            return LocalisationState.SEARCHING
        return LocalisationState.OUTSIDE if self._misfits >= _MISFITS_TO_BE_OUTSIDE else LocalisationState.LOCALISED

    def suggest(self, T_map_imu: Array, T_odom_imu: Array | None) -> None:
        """The user says where the rig is now, or if it has no pose yet, where it starts.

        A search must still verify it.
        """
        self._initial_pose, self._search_due_s = T_map_imu if T_odom_imu is None else None, -math.inf
        self._search_afresh(
            None if T_odom_imu is None else Guess(T_map_imu @ inverse(T_odom_imu), _GUESS_RADIUS_M, _GUESS_YAW_RAD)
        )

    def update(self, keyframe: Keyframe) -> Array | None:
        """T_map_odom, or None until it has been found.

        This is quick, and goes before the keyframe's pose is given out.
        """
        if self._initial_pose is not None and keyframe.is_settled:
            self.suggest(self._initial_pose, keyframe.T_odom_first)
        if keyframe.segment != self._segment:
            self._segment = keyframe.segment
            self._search_afresh(Guess(self._filter.T_map_odom, _GAP_RADIUS_M, math.pi) if self._filter else None)
        if self._search is not None and self._search.done():
            self._take_result(self._search.result(), keyframe)
        if self._filter is None:
            return None
        if keyframe.is_tracked:
            if self._tracked_scans % _SCANS_PER_UPDATE == 0:
                self._misfits = 0 if self._filter.update(keyframe) else self._misfits + 1
                if self._misfits == _MISFITS_TO_BE_OUTSIDE:
                    self._findings.note("left_map")
            self._tracked_scans += 1
        return self._filter.T_map_odom

    def search_if_due(self, keyframe: Keyframe) -> None:
        """This is slow, unless it runs in the background. A later `update` takes its result."""
        is_wanted = self.state is not LocalisationState.LOCALISED and self._search is None
        if not (is_wanted and keyframe.is_settled and keyframe.time_s >= self._search_due_s):
            return
        guess, wait_s = self._next_search()
        self._search_due_s = keyframe.time_s + wait_s
        position = keyframe.T_odom_imu[:3, 3].copy()
        result = self._search = Future()

        def work() -> None:
            try:
                surfels = surfels_near(keyframe.local_map(), position, _LOCAL_MAP_M)
                result.set_result(at_once(search(self._reference, surfels, position, guess)))
            except Exception as error:  # It is raised again where the result is taken.
                result.set_exception(error)

        if self._in_background:
            threading.Thread(target=work, daemon=True).start()
        else:
            work()

    def _search_afresh(self, guess: Guess | None) -> None:
        self._filter, self._search, self._guess, self._failures = None, None, guess, 0

    def _next_search(self) -> tuple[Guess | None, float]:
        """Where to search, and the seconds to wait afterwards."""
        if self._filter is not None:
            return Guess(self._filter.T_map_odom, _RETURN_RADIUS_M, _RETURN_YAW_RAD), _RETURN_WAIT_S
        uses_guess = self._failures < _TRUSTED_GUESS_SEARCHES or self._failures % 2
        growth = min(max(self._failures - _EAGER_SEARCHES, self._failures > 2), 20)
        return self._guess if uses_guess else None, min(_SHORTEST_WAIT_S * 1.5**growth, _LONGEST_WAIT_S)

    def _take_result(self, T_map_odom: Array | None, keyframe: Keyframe) -> None:
        self._search = None
        if T_map_odom is None:
            self._failures += 1
            if self._failures == _EAGER_SEARCHES and self._filter is None:
                self._findings.note("not_localised")
        elif self.state is not LocalisationState.LOCALISED:
            self._filter = AlignmentFilter(self._reference, T_map_odom, keyframe)
            self._failures = self._misfits = self._tracked_scans = 0
