"""In a process that sees the stand-in GPUs, "cuda" devices get a back end that suits them."""

import sys
from importlib.machinery import PathFinder


class AfterImport:
    """Waits for `ema_node.memory`, so that processes which need no torch do not load it."""

    def find_spec(self, name, path, target=None):
        if name != "ema_node.memory":
            return None
        spec = PathFinder.find_spec(name, path)
        stock = spec.loader.exec_module

        def exec_module(module):
            stock(module)
            from tests.cuda.standin.backend import StandInBackend

            module.CudaBackend = StandInBackend

        spec.loader.exec_module = exec_module
        return spec


sys.meta_path.insert(0, AfterImport())
