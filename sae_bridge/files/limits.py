"""The largest inputs that we read. India's survey has 1.3 million births, 707 districts and about 2 GB."""

from sae_bridge.errors import InputError

LIMITS = {
    "bytes": 16 * 10**9,
    "unpacked bytes": 16 * 10**9,
    # Workbooks and R files cannot be read column by column.
    "bytes to hold in memory": 8 * 10**9,
    "rows": 20_000_000,
    "bytes in a line": 10_000_000,
    # calamine holds 32 bytes for each.
    "empty cells in a sheet": 30_000_000,
    "areas": 20_000,
    "polygons": 200_000,
}
_REMEDIES = {
    "areas": "Check that `area` names the right column.",
    "bytes in a line": "Check that it is a table, with a line to each row.",
    "empty cells in a sheet": (
        "Delete the stray cells far from the table, which Ctrl+End leads to, or copy the table to a new file."
    ),
}


def check_limit(name: str, count: int, unit: str) -> None:
    """Refuse a file with more of a unit than we read."""
    if count > LIMITS[unit]:
        remedy = _REMEDIES.get(unit, "Save a part of it.")
        raise InputError(f"{name} is too large: it has over {LIMITS[unit]:,} {unit}, the limit. {remedy}")
