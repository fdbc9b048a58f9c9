"""Jobs that survive being killed: chunks on disk, resuming, shards and Dask."""
