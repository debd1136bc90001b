"""`ema broker`, but it pairs any two members. A node's own never pairs those of one GPU."""

import argparse

from ema_cli import broker
from ema_deviceplugin.pairing import Route

if __name__ == "__main__":
    broker.add_arguments(parser := argparse.ArgumentParser(description=__doc__))
    broker.serve(parser.parse_args(), lambda first, second: Route(switched=False))
