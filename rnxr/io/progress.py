"""Progress bars, in a terminal or a notebook."""

import sys
from typing import Any

_QUIET_SECONDS = 2.0


def progress_bar(total: int, description: str, unit: str, show: bool | None) -> Any:
    """By default a bar appears only where somebody can see it, and only once the work has taken a while."""
    import tqdm

    in_notebook = "ipykernel" in sys.modules
    visible = in_notebook or (sys.stderr is not None and sys.stderr.isatty()) if show is None else show
    # Notebooks show a text bar well, and it needs no widgets.
    return tqdm.tqdm(
        total=total,
        desc=description,
        unit=unit,
        unit_scale=total >= 10_000,
        disable=not visible,
        leave=False,
        delay=0 if show else _QUIET_SECONDS,
    )
