"""One reader for each format of records. Each gives a `RecordFile`, and needs no torch."""
