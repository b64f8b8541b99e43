"""Bounds on what is read, each well above what a network of 100,000 buses needs."""

from pathlib import Path

from selfheal.errors import InputError

MB = 2**20
MAX_FILE_BYTES = 256 * MB
MAX_UNPACKED_BYTES = 1024 * MB
MAX_PACKING_RATIO = 200  # real workbooks pack about tenfold
MAX_ROWS = 2_000_000
MAX_CELLS = 20_000_000  # in one table
MAX_JSON_VALUES = 40_000_000
MAX_JSON_LISTS = 4_000_000
MAX_MATLAB_TOKENS = 5_000_000  # not counting rows of plain numbers
MAX_MATLAB_LINE = MB
MAX_NESTING = 50


def read_bytes(path: Path) -> bytes:
    """The content of an ordinary file that is within the limit on size."""
    try:
        if not path.is_file():
            cause = "this is not an ordinary file" if path.exists() else "there is no such file"
            raise InputError(f"{path}: {cause}")
        size = path.stat().st_size
        if size > MAX_FILE_BYTES:
            raise InputError(
                f"{path}: the file is too large: {size / MB:.0f} MB, "
                f"and the limit is {MAX_FILE_BYTES // MB} MB"
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def require_table_size(place: str, rows: int, cells: int) -> None:
    if rows > MAX_ROWS or cells > MAX_CELLS:
        raise InputError(
            f"{place}: the table is too large: "
            f"the limits are {MAX_ROWS:,} rows and {MAX_CELLS:,} cells"
        )
