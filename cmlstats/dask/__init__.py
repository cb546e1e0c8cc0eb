"""Models whose rows stay in the partitions of a Dask DataFrame."""

from cmlstats.dask._building import on_partitions
from cmlstats.model._store import register
from cmlstats.problem.partitioned._partitions import is_dask

register(is_dask, on_partitions)
