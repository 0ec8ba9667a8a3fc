"""What the fork server holds: the service's packages, and the kernels."""

import gc
import importlib
import pkgutil

import streamroute_services
from streamroute.engine.warmup import compile_kernels

for package in pkgutil.iter_modules(streamroute_services.__path__, "streamroute_services."):
    importlib.import_module(package.name)
# Not `warm_up`, which may leave the rarer kernels for each fork to load.
compile_kernels()
gc.freeze()  # or each fork's first collection would copy every page
