"""Runs the operator."""

import argparse
import asyncio
import logging
from contextlib import aclosing

from ema_api import service
from ema_api.client import ApiError, Client, Credentials
from ema_api.names import CLUSTER_ROLES, Json
from ema_api.watch import run_watches
from ema_operator.reconciler import Reconciler

log = logging.getLogger(__name__)


async def find_installation(client: Client, cluster_role: str) -> Json:
    """An owner reference to something that exists for as long as EMA is installed."""
    role = await client.get(CLUSTER_ROLES, None, cluster_role)
    return {
        "apiVersion": CLUSTER_ROLES.api_version,
        "kind": CLUSTER_ROLES.kind,
        "name": cluster_role,
        "uid": role["metadata"]["uid"],
    }


async def operate(port: int, allowed_namespaces: frozenset[str], cluster_role: str) -> None:
    client = Client(Credentials.of_pod(), "ema-operator")
    reconciler: Reconciler | None = None
    probes = service.probes(is_ready=lambda: reconciler is not None and reconciler.has_listed)
    async with aclosing(client), service.serving(probes, port):
        while reconciler is None:
            try:
                installation = await find_installation(client, cluster_role)
                reconciler = Reconciler(client, allowed_namespaces, installation)
            except ApiError as error:
                log.warning("Waiting for the API server: %s", error)
                await asyncio.sleep(2)
        watches = run_watches(client.credentials, reconciler.view.watches())
        await service.run_together(watches, reconciler.run())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, required=True)
    parser.add_argument("--allowed-namespace", action="append", required=True)
    parser.add_argument("--cluster-role", required=True)
    args = parser.parse_args()
    service.main(operate(args.port, frozenset(args.allowed_namespace), args.cluster_role))


if __name__ == "__main__":
    main()
