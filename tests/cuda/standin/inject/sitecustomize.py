"""In a process that sees the stand-in GPUs, "cuda" devices get a back end that suits them."""

import sys
from importlib.machinery import PathFinder


def replace_backend(module):
    from tests.cuda.standin.backend import StandInBackend

    module.CudaBackend = StandInBackend


def replace_kit(module):
    def open_kit():
        from tests.cuda.standin.kit import StandInKit

        return StandInKit()

    module.KITS["gpu"] = open_kit


CHANGES = {"ema_node.memory": replace_backend, "ema_lab.conformance.kit": replace_kit}


class AfterImport:
    """Waits for each module, so that processes which need no torch do not load it."""

    def find_spec(self, name, path, target=None):
        if name not in CHANGES:
            return None
        spec = PathFinder.find_spec(name, path)
        stock = spec.loader.exec_module

        def exec_module(module):
            stock(module)
            CHANGES[name](module)

        spec.loader.exec_module = exec_module
        return spec


sys.meta_path.insert(0, AfterImport())
