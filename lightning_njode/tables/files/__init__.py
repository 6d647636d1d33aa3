"""From a file or a frame to cells of text and numbers.

- `sources.py`: tells the kind of source, and calls its reader.
- `opening.py`: opens and decompresses a file, and tells its kind.
- `delimited.py`: CSV and its relatives.
- `workbooks.py`: Excel and OpenDocument sheets.
- `sheet_xml.py`: their error cells, and formulas without a value.
- `statistical.py`: the files of SAS, Stata and SPSS.
- `json_records.py`: JSON and JSON lines.
- `frames.py`: pandas, polars and Arrow tables.
- `parts.py`: rows that were gathered from several files or partitions.
- `headers.py`: tells the header from titles and notes.
- `header_levels.py`: joins a header of several rows.
- `skipping.py`: the rows that the user leaves out.
- `rows.py`: rows of units, totals, and rows without a time.
- `facts.py`: the context and outcomes that those give.
"""
