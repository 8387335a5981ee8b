"""The arrays that a trial may return as its `design`. Each trial's are the bytes of one .npz file, in a column."""

import io
import zipfile
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from hjdist._campaign.rows import ROW_COLUMNS
from hjdist._util.arrays import Array

DESIGN = "design"  # in a result
NPZ = "design.npz"  # the column, which no metric's name can equal


def pack_design(arrays: Mapping[str, Array]) -> bytes:
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:  # np.savez would take an array called `file` for its own argument
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.save(member, array, allow_pickle=False)
    return stream.getvalue()


def unpack_design(content: bytes) -> dict[str, Array]:
    with np.load(io.BytesIO(content)) as arrays:
        return dict(arrays)


def with_designs(rows: pa.Table, designs: Sequence[bytes | None]) -> pa.Table:
    return rows.append_column(NPZ, pa.array(designs, pa.large_binary())) if any(designs) else rows


def split_designs(rows: pa.Table) -> tuple[pa.Table, pa.Table | None]:
    """Split a task's rows into those of `trials/` and those of `designs/`."""
    if NPZ not in rows.column_names:
        return rows, None
    keys = rows.column_names[: rows.column_names.index(ROW_COLUMNS[-1]) + 1]
    designs = rows.select([*keys, NPZ]).replace_schema_metadata()
    return rows.drop_columns(NPZ), designs.filter(designs[NPZ].is_valid())
