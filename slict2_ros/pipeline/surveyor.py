"""Where a pass's GNSS fixes go: to the store, and to the graph or else to the search in a loaded map."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..common.arrays import Array
from ..common.earth import Datum
from ..common.findings import Findings
from ..mapping.back_end import BackEnd
from ..mapping.hints import Hint
from ..tracking.record import Record
from .recorder import Recorder

_PATIENCE_S = 120.0  # A live run that is not placed after so long says so.
_FRESH_S = 1.0  # A fix that is further than this from the newest pose is no hint.
_NOTABLE_SCATTER, _NOTABLE_SCATTER_M = 3.0, 0.1  # times what the fixes state; and in any case


class Surveyor:
    """Use it from the tracker's thread."""

    def __init__(
        self, recorder: Recorder, back_end: BackEnd, map_datum: Datum | None, expects_fixes: bool, findings: Findings
    ) -> None:
        self._recorder, self._back_end, self._map_datum, self._findings = recorder, back_end, map_datum, findings
        self._expects_fixes = expects_fixes
        self._newest: Array | None = None  # a row of FIX
        self._surveyed: object = None  # the submaps as they were then

    def add(self, fixes: Array) -> None:
        self._recorder.add_fixes(fixes)
        self._newest, self._expects_fixes = fixes[-1] if len(fixes) else self._newest, True

    def prepare(self, provisional: Callable[[], Sequence[Record]], newest: Record, is_last: bool) -> None:
        """After each scan, before the back end's turn. `newest` is the last good record."""
        if (fix := self._newest) is None:
            return
        if (localiser := self._back_end.localiser) is None:
            submaps = len(self._recorder.submapper.submaps), newest.source
            if submaps != self._surveyed or is_last:
                self._surveyed, self._back_end.survey = submaps, self._recorder.survey(provisional(), newest)
        elif (datum := self._map_datum) is not None and (apart_s := abs(fix["time_s"] - newest.time_s)) < _FRESH_S:
            position = datum.enu_of(np.nan_to_num(fix["place"], nan=datum.height_m)[None])[0]
            moved_m = apart_s * math.hypot(*newest.step.state[3]) + math.hypot(*np.nan_to_num(fix["antenna_m"]))
            sigma_m = math.hypot(fix["sigmas_m"][:2].max(), datum.sigma_m, moved_m / 3)
            localiser.fix = Hint.of_fix(position, sigma_m, newest.source.map_id, newest.pose)

    def tell(self, is_last: bool) -> None:
        """What keeps the fixes from placing the map, or is odd about them."""
        findings, placement = self._findings, self._back_end.graph.placement
        if not self._expects_fixes:
            return
        if self._back_end.localiser is not None:
            if self._map_datum is None:
                findings.note("map_lacks_datum")
            return
        if placement is not None or self._newest is not None:
            findings.retract("no_fix", *["fixes_unfit"] * (placement is not None))
        if placement is None:
            if is_last or findings.occasions.now_s > _PATIENCE_S:
                findings.note("no_fix" if self._newest is None else "fixes_unfit")
        elif is_last or findings.occasions.now_s > _PATIENCE_S:
            scatter_m, stated_m = math.sqrt(placement.scatter_m2[0]), math.sqrt(placement.stated_m2[0])
            if scatter_m > max(_NOTABLE_SCATTER * stated_m, _NOTABLE_SCATTER_M):
                findings.note("fixes_scatter", scatter_m=scatter_m, stated_m=stated_m)
            if not placement.has_height:
                findings.note("fixes_lack_height")
