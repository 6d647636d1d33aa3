"""Tables in many files, which may be larger than memory.

- `paths.py`: finds the files.
- `folders.py`: reads them a piece at a time.
- `agreement.py`: sees that their columns and spellings agree.
- `hashing.py`: a number for each id, by which series are dealt out and sampled.
- `buckets.py`: regroups the rows into parts of whole series, by way of the disk.
- `sampling.py`: as many whole series as training can hold.
"""
