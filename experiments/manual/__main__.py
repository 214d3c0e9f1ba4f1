"""Brings the manual's generated parts up to date: `python -m experiments.manual`."""

from experiments.manual.pages import outdated_pages
from hcjax.io.storage import write_text

for page, text in outdated_pages().items():
    write_text(page, text)
    print(f"Rewrote {page.name}.")
