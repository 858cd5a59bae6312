"""`pulse_times`: a code as the timetable that a strobe or a shutter follows."""

from typing import Annotated

import pandas as pd

from napari_blurkit._core.options import Range
from napari_blurkit._core.provenance import capability
from napari_blurkit.coded.codes import FLUTTER, Code, find_pulses, parse_code

Chop = Annotated[float, Range(1e-6, 1e4)]

_DECIMALS = 12
"""Times are rounded, so that a table shows 0.009 and not 0.009000000000000001."""


@capability
def pulse_times(code: Code = FLUTTER, *, chop: Chop = 0.001) -> pd.DataFrame:
    """List when each pulse of a code starts and how long it lasts, for a light or a shutter to follow.

    Parameters
    ----------
    code
        A 1 for each open chop and a 0 for each closed one.
    chop
        The time of one chop, in seconds.

    Returns
    -------
    pulses : pandas.DataFrame
        A row for each pulse, with its ``start (s)`` and its ``duration (s)``.

    See Also
    --------
    find_code : Search for a code.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> bk.coded.pulse_times("11101000011", chop=0.001)
       start (s)  duration (s)
    0      0.000         0.003
    1      0.004         0.001
    2      0.009         0.002
    """
    starts, durations = find_pulses(parse_code(code))
    return pd.DataFrame(
        {
            "start (s)": (chop * starts).round(_DECIMALS),
            "duration (s)": (chop * durations).round(_DECIMALS),
        }
    )
