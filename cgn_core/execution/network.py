"""The address at which compute nodes can reach a scheduler on this machine."""

import socket
from contextlib import suppress

from distributed.utils import get_ip_interface

from cgn_core.execution import slurm

_NODES_TRIED = 5


def scheduler_host(interface: str | None) -> str:
    """Choose the interface's address, or else that of the host's name.

    Debian and Ubuntu resolve a host's own name to loopback. The route to a compute node then
    decides. Left to itself, Dask would take the route to an outside address.
    """
    if interface:
        return get_ip_interface(interface)
    named = "127.0.0.1"
    with suppress(OSError):
        named = socket.gethostbyname(socket.gethostname())
    if _is_loopback(named):
        with suppress(slurm.SlurmError):
            for node in slurm.node_addresses()[:_NODES_TRIED]:
                with suppress(OSError):
                    if not _is_loopback(address := _address_toward(node)):
                        return address
    return named


def _address_toward(host: str) -> str:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((host, 9))  # for UDP this only picks a route, and sends nothing
        return probe.getsockname()[0]


def _is_loopback(address: str) -> bool:
    return address.startswith("127.")
