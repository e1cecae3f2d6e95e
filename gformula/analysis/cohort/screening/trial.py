"""Until first_fit.py calls `stand_ins` itself."""

from typing import Any


class Setting:
    @staticmethod
    def of(*given: Any) -> Any:
        return given
