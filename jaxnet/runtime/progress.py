"""One meaning of `progress` for every long computation."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(total: int, progress: bool | None, **options: Any) -> tqdm:
    """A bar that shows always or never, or by default in a terminal or notebook once the work has lasted a while."""
    if progress is not None:
        return tqdm(total=total, disable=not progress, **options)
    # To tqdm, None means "only in a terminal".
    disable = False if "ipykernel" in sys.modules else None
    return tqdm(total=total, disable=disable, delay=2, leave=False, **options)
