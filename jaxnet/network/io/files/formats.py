"""One reader for each format: workbooks and text through a grid, and typed formats as they are."""

import contextlib
import io
import os
import unicodedata
import zipfile
from collections.abc import Callable, Iterator, Sequence

import pandas as pd

from jaxnet.errors import DataError, JaxnetError, JaxnetWarning, listing, suggestion, warn
from jaxnet.network.columns import find_column, require_distinct
from jaxnet.network.io.files.decoding import PACKED, inner_suffix, read_bytes, read_text, require_room
from jaxnet.network.io.files.delimited import plain_integers, split_cells, without_comments
from jaxnet.network.io.files.file import File
from jaxnet.network.io.files.grid import Grid
from jaxnet.network.io.files.values import parse_table, without_codes
from jaxnet.runtime.limits import require_memory

IdColumns = Callable[[pd.Index], list[str]]
TYPED = (".dta", ".sav", ".zsav", ".parquet", ".pq", ".feather", ".arrow")
_FROM_R = ("an R file", "In R, write.csv() its tables, or igraph::write_graph(g, 'net.graphml', 'graphml')")
_NOT_READ = {
    **dict.fromkeys([".rda", ".rdata", ".rds"], _FROM_R),
    ".mat": ("a MATLAB file", "Load it with scipy.io.loadmat, and give the matrix to Network.from_adjacency"),
    **dict.fromkeys(
        [".npy", ".npz"], ("a NumPy file", "Load it, and give the matrix to Network.from_adjacency")
    ),
    **dict.fromkeys([".##h", ".##d"], ("a binary UCINET file", "In UCINET, choose Data, Export, DL")),
    **dict.fromkeys(
        [".pkl", ".pickle"], ("a pickle, which can run code", "If you trust it, open it with pandas")
    ),
    ".gephi": ("a Gephi project", "In Gephi, export the graph as GEXF"),
    ".sas7bdat": ("a SAS file", "Open it with pandas.read_sas, and give the data frame"),
}
_OF_TEXT = ("encoding", "separator", "decimal", "missing")
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # zipped XML, and the older binary format


@contextlib.contextmanager
def reading(file: File, role: str) -> Iterator[None]:
    """Turn whatever another library raises on a bad file into an error that names the file."""
    if file.suffix in _NOT_READ:
        raise DataError("{} is {}, which is not read. {}.".format(file, *_NOT_READ[file.suffix]))
    try:
        yield
    except (JaxnetError, JaxnetWarning, MemoryError):
        raise
    except FileNotFoundError:
        raise DataError(
            f"The {role} file {file} does not exist. Check the path and the working folder."
        ) from None
    except ImportError as error:
        raise DataError(
            f"Reading {file} needs a package that is not installed. Install it: {error}"
        ) from error
    except Exception as error:
        raise DataError(
            f"The {role} file {file} cannot be read: {error}. Check it, or save it as CSV."
        ) from error


def read_file(file: File, role: str, keys: Sequence[str], ids: IdColumns) -> tuple[pd.DataFrame, list[str]]:
    """The table that has the columns `keys`, indexed by row number. `ids` picks the columns that hold ids."""
    notes: list[str] = []
    with reading(file, role):
        if file.suffix in TYPED:
            return _typed_table(file, ids)
        if _is_workbook(file):
            grid = _sheet(file, role, keys)
        else:
            file.require_only("a text file", *_OF_TEXT, "columns")
            text, notes = read_text(file)
            if (
                file.columns is None
                and file.missing is None
                and (frame := plain_integers(text, keys)) is not None
            ):
                return frame, notes
            text, file = without_comments(text, file, keys) if role == "edges" else (text, file)
            grid = split_cells(text, file, keys)
    table, left_out = grid.table(keys)
    require_distinct(table.columns, role)
    frame, doubts = parse_table(table, file, grid.separator, ids(table.columns))
    return frame, [*notes, *left_out, *doubts]


def read_grid(file: File, role: str) -> tuple[Grid, list[str]]:
    """Every cell of a text file or a sheet."""
    with reading(file, role):
        if _is_workbook(file):
            return _sheet(file, role, ()), []
        file.require_only("a matrix in a text file", *_OF_TEXT)
        text, notes = read_text(file)
        return split_cells(text, file, ()), notes


def _is_workbook(file: File) -> bool:
    if file.suffix in PACKED:
        return inner_suffix(file) in (".xlsx", ".xlsm", ".xls", ".ods")
    with file.location.open("rb") as stream:
        return stream.read(4) in _WORKBOOK_STARTS


def _sheet(file: File, role: str, keys: Sequence[str]) -> Grid:
    file.require_only("a workbook", "sheet", "decimal", "missing", *["columns"] * bool(keys))
    if zipfile.is_zipfile(stream := io.BytesIO(read_bytes(file))):
        with zipfile.ZipFile(stream) as archive:
            require_room(sum(member.file_size for member in archive.infolist()) // 4, file)

    def text(cell: object) -> str:
        if isinstance(cell, int | float) and abs(cell) >= 1e15:
            cell = f"{cell:.15E}"  # spreadsheets keep 15 digits, and an id in this form is refused
        elif not isinstance(cell, float):
            return unicodedata.normalize("NFC", str(cell))
        return str(cell).replace(".", file.decimal or ".")

    with pd.ExcelFile(stream) as book:
        names = book.sheet_names
        if file.sheet is not None:
            if (name := find_column(file.sheet, names)) is None:
                raise DataError(f"{file} has no sheet {file.sheet!r}. {suggestion(file.sheet, names)}")
            names = [name]
        sheets = pd.read_excel(book, names, header=None, dtype=object, na_filter=False)
    grids = {name: Grid.of(cells.map(text).astype(str), file) for name, cells in sheets.items() if cells.size}
    if not grids:
        raise DataError(f"{file} is empty. Check the path, or save the file again.")
    fitting = [name for name, grid in grids.items() if grid.header(keys) is not None]
    fitting = fitting or [name for name, grid in grids.items() if min(grid.cells.shape) > 1] or list(grids)
    if (name := fitting[0] if len(fitting) == 1 else find_column(role, fitting)) is None:
        raise DataError(
            f"The {role} table could be any of the sheets {listing(fitting, most=20)}. "
            f"Choose one, as in {file.remedy(f'sheet={fitting[0]!r}')}."
        )
    return grids[name]


def _typed_table(file: File, ids: IdColumns) -> tuple[pd.DataFrame, list[str]]:
    labelled = file.suffix in (".dta", ".sav", ".zsav")
    file.require_only("a file whose columns have their types", "missing", *["labels"] * labelled)
    if file.suffix == ".dta":
        frame = pd.read_stata(file.location, convert_categoricals=False)
    elif file.suffix in (".sav", ".zsav"):
        file.location.stat()
        frame = pd.read_spss(file.location, convert_categoricals=False)
        frame.attrs = {}
    else:
        from pyarrow import feather, parquet

        if file.suffix in (".parquet", ".pq"):
            stated = parquet.read_metadata(file.location)
            require_memory(8.0 * stated.num_rows * stated.num_columns, f"Reading {file}", "Split it.")
        reader = parquet if file.suffix in (".parquet", ".pq") else feather
        frame = reader.read_table(file.location).to_pandas(
            integer_object_nulls=True
        )  # floats would round ids
        frame = frame.reset_index(drop=frame.index.names == [None])
    attributes = frame.columns.drop(ids(frame.columns))
    for name in attributes:
        if frame[name].dtype == object and pd.api.types.infer_dtype(frame[name]) == "integer":
            frame[name] = frame[name].astype("Int64")
    file.require_columns(attributes)
    frame = without_codes(frame, attributes, file)
    notes = _apply_labels(frame, attributes, file) if labelled and file.labels else []
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), notes


def _apply_labels(frame: pd.DataFrame, attributes: pd.Index, file: File) -> list[str]:
    """Value labels become categories, in the order of their codes, where every value has one."""
    try:
        if file.suffix == ".dta" and len(attributes):
            labelled = pd.read_stata(file.location, columns=list(attributes))
        else:
            labelled = _spss_labels(frame[attributes], file) if len(attributes) else pd.DataFrame()
    except ValueError as error:
        raise DataError(
            f"The value labels of {file} cannot name categories: {' '.join(str(error).split())[:200]} "
            f"Read the codes, with {file.remedy('labels=False')}."
        ) from None
    notes = []
    for name in labelled.select_dtypes("category"):
        column = labelled[name].where(frame[name].notna()).cat.remove_unused_categories()
        labels = [label for label in column.cat.categories if isinstance(label, str)]
        if len(labels) == len(column.cat.categories):
            frame[name] = column.cat.rename_categories(pd.Index(labels))
        elif labels:
            codes = {label: frame[name][column == label].iloc[0].item() for label in labels}
            notes.append(
                warn(
                    f"Read {name!r} as numbers, since only some of its values have labels: {listing(codes.items())}. "
                    f"Name any that stand for no answer in {file.remedy('missing=[...]')}.",
                    "partly-labelled",
                )
            )
    return notes


def _spss_labels(frame: pd.DataFrame, file: File) -> pd.DataFrame:
    import pyreadstat

    labels = pyreadstat.read_sav(os.fspath(file.location), metadataonly=True)[1].variable_value_labels
    coded = {name: frame[name].astype("category") for name in frame if name in labels}
    return pd.DataFrame({name: column.cat.rename_categories(labels[name]) for name, column in coded.items()})
