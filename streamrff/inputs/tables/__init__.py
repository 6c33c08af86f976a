"""Tables as blocks of named columns: CSV, Parquet, and frames in memory."""
