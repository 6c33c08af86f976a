"""CSV: pyarrow's parser, under the rules for layouts that the manual gives."""

from streamrff.inputs.tables.csv.file import CsvFile
from streamrff.inputs.tables.csv.schema import open_csv

__all__ = ["CsvFile", "open_csv"]
