"""The executor for large local tables. The engine's batches stream through compiled loops, on all cores.

Importing anything here imports Numba, so it is done only once `engine.executors` has chosen it.
"""
