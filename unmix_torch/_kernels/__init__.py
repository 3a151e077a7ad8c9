"""Fast kernels: the only code that knows of threads, caches and chunk sizes. Nothing here decides about lidar."""
