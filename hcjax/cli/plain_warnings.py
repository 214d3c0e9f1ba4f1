"""Shows each of hcjax's warnings once, as a sentence with no line of source."""

import contextlib
import linecache
import logging
import re
import sys
import warnings
from collections.abc import Iterator

from hcjax.core.errors import HcjaxWarning

_AS_PYTHON_SHOWS_IT = re.compile(rf"([^\n]*?):(\d+): {HcjaxWarning.__name__}: (.*)", re.DOTALL)


class _Printer(logging.Handler):
    def __init__(self, program: str) -> None:
        super().__init__()
        self._program, self._seen = program, set[str]()

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if ours := _AS_PYTHON_SHOWS_IT.fullmatch(text):
            source = linecache.getline(ours[1], int(ours[2])).strip()
            text = f"{self._program}: warning: " + ours[3].removesuffix(f"  {source}\n")
            if text in self._seen:
                return
            self._seen.add(text)
        sys.stderr.write(text)


@contextlib.contextmanager
def plain_warnings(program: str) -> Iterator[None]:
    """Within the block, other libraries' warnings look as they always do."""
    logger, printer = logging.getLogger("py.warnings"), _Printer(program)
    with warnings.catch_warnings(action="always", category=HcjaxWarning):
        logger.addHandler(printer)
        logger.setLevel(logging.WARNING)
        logger.propagate = False
        logging.captureWarnings(True)
        try:
            yield
        finally:
            logging.captureWarnings(False)
            logger.propagate = True
            logger.removeHandler(printer)
