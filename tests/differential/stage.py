"""The processes that rounds are played on: a cluster behind a proxy, and one plain server."""

from harness import Cluster, Lab, Node, wait_for

from . import scripts, users
from .setups import Setup

# A server ends a blocking command only at its next tick.
OPTIONS = {"hz": 250}
# No test fails these nodes, so a busy machine must not either.
CLUSTER_OPTIONS = OPTIONS | {"cluster-node-timeout": 60_000}


def start_servers(lab: Lab) -> tuple[Cluster, Node]:
    cluster, server = lab.cluster(options=CLUSTER_OPTIONS), lab.node(OPTIONS)
    for node in [*cluster.nodes, server]:
        node.admin.ok("FUNCTION", "LOAD", scripts.LIBRARY)
    return cluster, server


class Stage:
    """`lab` gets the proxy. The servers can go on to another stage once it is stopped."""

    patience = 20.0  # Seconds until a missing reply counts as silence.

    def __init__(self, lab: Lab, cluster: Cluster, server: Node, setup: Setup) -> None:
        self.cluster, self.server, self.setup = cluster, server, setup
        for node in [*cluster.nodes, server]:
            for definition in users.definitions(setup.default_has_password):
                node.admin.ok(*definition)
        own: dict[str, object] = {"cross_slot_transactions": "split"} if setup.splits_transactions else {}
        if setup.workers:
            own["workers"] = setup.workers
        access = {"user": users.PROXY_USER, "password": users.passwords(users.PROXY_USER)[0]}
        self.proxy = lab.proxy(cluster, {"proxy": own, "cluster": access, "limits": setup.limits})

    def clear(self) -> None:
        for node in [*self.cluster.nodes, self.server]:
            node.admin.pipeline([("FLUSHALL",), ("SCRIPT", "FLUSH")])

    def restart_proxy(self) -> None:
        """So that neither its scripts nor any damage last into the next play of the same round."""
        self.proxy.kill()
        (self.proxy.folder / "log").unlink()
        self.proxy.start()
        self.proxy.await_routing()

    def await_rest(self) -> None:
        """Once the clients have gone, no link is left blocked, subscribed, tracking or in a transaction."""

        def busy_links() -> list[bytes]:
            lines = b"".join(self.cluster.everywhere("CLIENT", "LIST")).splitlines()
            return [line for line in lines if b" flags=N " not in line]

        try:
            wait_for(lambda: not busy_links(), "the links to come to rest", self.patience)
        except AssertionError as failure:
            raise AssertionError(f"{failure}: {busy_links()}") from None
