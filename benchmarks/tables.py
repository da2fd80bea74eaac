"""What the report's tables share."""

from collections.abc import Iterator

type Rows = Iterator[list[object]]


def figure(value: float) -> str:
    """With two digits."""
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if 10 <= rounded < 1e6 else f"{rounded:#.2g}"
