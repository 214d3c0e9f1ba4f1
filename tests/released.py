"""Where the tests find what each release promised."""

from pathlib import Path

RELEASE_1 = Path(__file__).parent / "compatibility" / "release-1"
STORED = RELEASE_1 / "stored"
RELEASE_2 = RELEASE_1.with_name("release-2")
