"""Plant logs: read as people save them, and put on an even clock."""

from nlox_ctrl.logs.log import Log
from nlox_ctrl.logs.reading import read_log
from nlox_ctrl.logs.runs import read_runs

__all__ = ["Log", "read_log", "read_runs"]
