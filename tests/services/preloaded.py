"""What the fork server holds: the service's packages, and the kernels."""

import gc
import importlib
import pkgutil

import streamroute_services
from streamroute.engine.warmup import compile_kernels, warm_up

for package in pkgutil.iter_modules(streamroute_services.__path__, "streamroute_services."):
    importlib.import_module(package.name)
compile_kernels()  # first, or `warm_up` might leave the rarer kernels for each fork to load
warm_up()  # it runs once in a process, so no fork does it again
gc.freeze()  # or each fork's first collection would copy every page
