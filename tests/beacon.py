"""The local network of `docs/local.md`, taken from the page."""

import re
from pathlib import Path

_PAGE = (Path(__file__).parents[1] / "docs" / "local.md").read_text()
exec(re.search(r"```python\n(.*?)```", _PAGE, re.DOTALL)[1])
